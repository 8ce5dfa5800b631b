// Distances as people read and write them, and round numbers.

export const RADIANS = Math.PI / 180;
export const EARTH_RADIUS = 6371008.8;
export const METRES_PER_DEGREE = EARTH_RADIUS * RADIANS;

const METRES = { m: 1, km: 1000 };

/** The largest of 1, 2 and 5 times a power of ten that is not above the limit. */
export function roundBelow(limit) {
  const [digits, exponent] = limit.toExponential().split("e");
  return Number(`${[5, 2, 1].find((digit) => digit <= Number(digits))}e${exponent}`);
}

export function formatNumber(number, digits) {
  const size = Math.abs(number);
  const notation = size >= 1e12 || (size > 0 && size < 1e-9) ? "scientific" : "standard";
  return number.toLocaleString("en", { maximumSignificantDigits: digits, notation });
}

export function formatDistance(distance, space) {
  if (space.name !== "geo") return formatNumber(distance, 4);
  const unit = distance < METRES.km ? "m" : "km";
  return `${formatNumber(distance / METRES[unit], 4)} ${unit}`;
}

/** The page writes 5,000 km, so it must read that too. */
export const withoutGrouping = (text) =>
  text.replace(/^\s*[1-9]\d{0,2}(,\d{3})+(?![\d,])/, (number) => number.replaceAll(",", ""));

export function formatDuration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

/** In geo, along the great circle. */
export function distance(space, a, b) {
  if (space.name !== "geo") return Math.hypot(...a.map((x, axis) => x - b[axis]));
  const [north, east] = a.map((x, axis) => Math.sin(((x - b[axis]) * RADIANS) / 2) ** 2);
  const haversine = north + Math.cos(a[0] * RADIANS) * Math.cos(b[0] * RADIANS) * east;
  return 2 * EARTH_RADIUS * Math.asin(Math.sqrt(Math.min(haversine, 1)));
}
