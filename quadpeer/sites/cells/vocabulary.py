"""The words of headings, as `words_of` gives them: in lower case and without accents."""

import re
import unicodedata


def without_accents(text: str) -> str:
    if text.isascii():
        return text
    letters = unicodedata.normalize("NFKD", text)
    return "".join(c for c in letters if not unicodedata.category(c).startswith("M"))


def fold(text: str) -> str:
    return without_accents(text).casefold()


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", fold(text))


def _set(text: str) -> frozenset[str]:
    return frozenset(words_of(text))


def _meanings(**texts: str) -> dict[str, str]:
    return {word: meaning for meaning, text in texts.items() for word in words_of(text)}


AXES = _meanings(
    lat="""lat latitude lattitude latitud latitudine breitengrad breedtegraad breddegrad
    breddegrader leveysaste enlem lintang широта 纬度 緯度 北纬 北緯 南纬 南緯 위도 ละติจูด अक्षांश""",
    lon="""lon long lng longitude longtitude longitud longitudine längengrad laengengrad
    lengtegraad lengdegrad lengdegrader længdegrad pituusaste boylam bujur долгота довгота
    经度 経度 經度 东经 東経 東經 西经 西経 西經 경도 ลองจิจูด देशांतर""",
)
# These also mean width and length, so they count only beside a word for "geographic".
LOOSE_AXES = _meanings(
    lat="breite breedte bredde szerokość šířka szélesség πλάτος",
    lon="länge laenge lengte lengde længde długość délka hosszúság μήκος",
)
GEOGRAPHIC = re.compile("geo|γεω|zemepis|foldrajz|wgs")

DIRECTIONS = _meanings(
    n="n north northern nord norte nördliche noord северная",
    s="s south southern sud sur sul südliche zuid южная ю 南纬 南緯",
    e="e east eastern est este leste ost östliche oost восточная",
    w="w west western westward ouest oeste ovest westliche западная з 西经 西経 西經",
    o="o",  # east in German, west in French
)
SIGNS = _meanings(plus="positive plus", minus="negative neg minus")

PARTS = _meanings(
    min="min mins minute minutes minuten minutos minuti мин минуты",
    sec="sec secs second seconds sek sekunden secondes seg segundos secondi сек секунды",
    dir="""dir direction hem hemi hemis hemisphere hemisferio hemisphäre halbkugel richtung ref
    sign ns ew sn we nors eorw cardinal indicator""",
)
DEGREES = _set("d deg degs degree degrees grad grados graus gradi degrés град градусы")
UNITS = _meanings(
    rad="rad rads radian radians radianes radianti bogenmaß",
    e5="e5 1e5",
    e6="e6 1e6 microdeg microdegrees udeg μdeg",
    e7="e7 1e7",
    ddmm="ddmm dddmm nmea",
    ddmmss="ddmmss dddmmss",
    arcmin="arcmin arcminutes",
    arcsec="arcsec arcseconds",
    marked="dms dm ddm dmm gms mmss sexagesimal",
    length="km metre metres meter meters ft feet utm mercator",
    unknown="gon gons grads gradians semicircles mas mrad millidegrees mdeg hours scaled",
)

# Words that leave a heading's meaning as it is: `latitude_deg`, `Site name`, `pos_x`.
FILLERS = _set(
    """deg degrees decimal dd wgs84 gps geo m km pos position coord coordinate
    peer site node stop station airport place location city"""
)
ANGLE_FILLERS = (FILLERS | DEGREES) - {"m", "km"} | _set(
    "dec dezimal in of and x y wgs 84 epsg 4326 geometry coords coordinates"
)
# Words that mark a column as being about a coordinate, and not one itself: `lat_error`.
ABOUT_A_COORDINATE = _set(
    """error err uncertainty accuracy precision sd std stddev sigma delta diff offset range span
    resolution max maximum minimum source method"""
)
POINTS = _set(
    """position pos location loc coordinates coordinate coords coord point geopoint geolocation geo
    gps geometry geom wkt koordinaten coordonnées coordenadas координаты"""
)
# Under a title with one of these words, a column of N and S does not hold hemispheres.
OTHER_SUBJECTS = _set(
    """name region zone area district sector division state province wing campus building side
    bound platform street size type class category status active activo ativo wind heading bearing
    facing aspect orientation coast role team group country city code id key label"""
)
