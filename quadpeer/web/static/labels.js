// What a peer is called: its key, and its name shortened so that what tells it apart stays.

const LETTERS = 22;

/** An address alone may pass from one peer to another. */
export const keyOf = (peer) => `${peer.name}\n${peer.address}`;

/** Runs of a few letters or of digits, each with the punctuation that follows it. */
const partsOf = (name) => name.match(/(?:\p{N}{1,6}|[\p{L}\p{M}]{1,9}|.)[-_. ]?/gsu) ?? [];

const length = (text) => [...text].length;

/** A map from each name to its label. */
export function shorten(names) {
  if (names.every((name) => name.length <= LETTERS)) return new Map(names.map((n) => [n, n]));
  // In a trie of the parts, names differ where a node has several children.
  const root = new Map();
  for (const name of names) {
    let node = root;
    for (const part of partsOf(name)) {
      if (!node.has(part)) node.set(part, new Map());
      node = node.get(part);
    }
    node.set("", new Map());
  }
  return new Map(names.map((name) => [name, labelOf(name, root)]));
}

function labelOf(name, root) {
  let node = root;
  const parts = partsOf(name).map((text) => {
    const differs = node.size > 1;
    node = node.get(text);
    return { text, differs };
  });
  const label = () =>
    parts.map(({ text }, i) => text ?? (i && !parts[i - 1].text ? "" : "…")).join("");
  // The first and last parts say the most, so they go last.
  for (const part of [...parts.slice(1, -1).reverse(), parts.at(-1), parts[0]]) {
    if (length(label()) <= LETTERS) break;
    if (!part.differs) part.text = null;
  }
  return label();
}
