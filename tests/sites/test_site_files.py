"""Site files as people save them: the right sites, or a message with the line and the cause."""

from pathlib import Path

import airportsdata
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quadpeer.cli.trying.airports import AIRPORTS
from quadpeer.errors import InvalidInput
from quadpeer.sites.files import parse_site_list, read_site_list
from quadpeer.text import files as text_files

CLEAN = "name,lat,lon\nTromsø,69.683,18.92\nSão Paulo,-23.43,-46.47\n"
SITES = [("Tromsø", (69.683, 18.92)), ("São Paulo", (-23.43, -46.47))]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
HALL = "box:0,0:5000,5000"

SAME_AS_CLEAN = {
    "clean": CLEAN,
    **{
        f"{encoding}{' with mark' * bool(mark)}": (mark + CLEAN).encode(encoding)
        for encoding in ("utf-8", "utf-16-le", "utf-16-be")
        for mark in ("", "\ufeff")
    },
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf and ctrl-z": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "tabs": SEMICOLONS.replace(";", "\t"),
    "synonyms": CLEAN.replace("name,lat,lon", "Site Name,LATITUDE (°),lng_deg"),
    "title": 'Our "sites, 2024\n,,\n' + CLEAN,
    "empty rows and comments": CLEAN.replace("\n", "\n\n,,\n# checked\n"),
    "repeated header": CLEAN.replace("\nS", "\nname,lat,lon\nS"),
    "spaces": CLEAN.replace(" ", "\xa0").replace(",", " ,\xa0"),
    "padded quotes": CLEAN.replace("Tromsø,69.683", ' "Tromsø" , "69,683" '),
    "unicode minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("18.92", "１８．９２"),
    "combining accent": CLEAN.replace("ã", "a\u0303"),
    "hemispheres": CLEAN.replace("-23.43", "23.43° S").replace("18.92", "E18.92"),
    "other columns": (
        'id,long,name,lat,note\n1,18.92,Tromsø,69.683,"two\nlines"\n2,-46.47,São Paulo,-23.43'
    ),
}


def sites_of(found):
    return found.space, [place.site for place in found.places]


def parse_sites(*arguments, **options):
    return sites_of(parse_site_list(*arguments, **options))


def read_sites(*arguments, **options):
    return sites_of(read_site_list(*arguments, **options))


def encoded(content):
    return content.encode() if isinstance(content, str) else content


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_each_form_reads_as_the_clean_file(form):
    space, sites = parse_sites(encoded(SAME_AS_CLEAN[form]))
    assert (space.name, sites) == ("geo", SITES)


@pytest.mark.parametrize(
    ("text", "asked", "space_name", "positions"),
    [
        ("x\n0.5\n1", None, "unit", [(0.5,), (1,)]),
        ("z,y,x\n0.3,0.2,0.1", "unit", "unit", [(0.1, 0.2, 0.3)]),
        ("x2,x1,x3,x4\n0,1,0,1e-1", None, "unit", [(1, 0, 0, 0.1)]),
        ("lat,lon,x,y\n5,6,0,1", None, "geo", [(5, 6)]),
        ("lat,lon,x,y\n5,6,0,1", HALL, HALL, [(0, 1)]),
        ("x (m),y (m)\n1.500,2", HALL, HALL, [(1.5, 2)]),
        ("x;y\n1,500;2,5", HALL, HALL, [(1.5, 2.5)]),
        ("x;y\n1.500;1.234,5", HALL, HALL, [(1500, 1234.5)]),
        ("x;y\n1\xa0234,5;1'500", HALL, HALL, [(1234.5, 1500)]),
        ("lat;lon\n59,911;10,752", "geo", "geo", [(59.911, 10.752)]),
    ],
)
def test_columns_and_numbers(text, asked, space_name, positions):
    space, sites = parse_sites(text.encode(), asked)
    assert (space.name, [site.position for site in sites]) == (space_name, positions)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("x,y\n0,0\n0,0", ["site-1", "site-2"]),
        ("name,x\na,0\na,1\nb,1", ["a", "a", "b"]),
        ("city name,name,x\nOslo,a,0", ["a"]),
        ("id,name,x\n1,a,0\n2,,1", ["1", "2"]),
        (f"name,x\n{'é' * 32},0", ["é" * 32]),
    ],
)
def test_names(text, names):
    assert [site.name for site in parse_sites(text.encode())[1]] == names


REJECTED = [
    ("", None, "no header and no sites"),
    ("name,lat,lon\n", None, "line 1: no sites follow"),
    ("Title\na,59.9,10.7\nx,y\n0,0", None, "line 2: expected a header"),
    ("x,name,lat,lgn\n1,a,5,6", None, "line 1: expected a header"),
    (CLEAN, "unit", "line 1: lat and lon imply the geo space, but --space is unit"),
    ("x\n0", "geo", "line 1: --space geo needs columns named lat and lon"),
    ("x\n0", HALL, "is 2-dimensional"),
    ("x,z\n0,0", None, "line 1: the column y is missing"),
    ("x1,x3\n0,0", None, "line 1: the column x2 is missing"),
    (",".join(f"x{i + 1}" for i in range(17)), None, "1 to 16 dimensions, not 17"),
    ("lat,lon,Latitude\n1,2,3", None, "line 1: columns 1 and 3 both give lat"),
    ("lat,lon\n151,-33", None, "line 2: latitude 151 is outside -90 to 90 (lat,lon swapped?)"),
    ("x,y\n3,4", None, "line 2: position 3,4 is outside the unit space"),
    ("lat,lon\r\r\n\r\r\n3", None, "line 3: lon is empty, and no row has a position"),
    ("lat,lon\nnan,1", None, "line 2: lat 'nan' is not a decimal number"),
    ("lat,lon\n1_0,1", None, "line 2: lat '1_0' is not"),
    ("lat,lon\n-5 S,1", None, "line 2: lat '-5 S' is not"),
    ("lat,lon\n5E,1", None, "line 2: lat '5E' is not"),
    ("lat,lon\n1e999,1", None, "line 2: position inf,1 must have finite"),
    ("name,lat,lon\na,59,9,10,7", None, "line 2: 5 cells, but the header has 3"),
    ("x;y\n1.500;2", HALL, "line 2: x '1.500' could be a decimal or thousands"),
    ('x,note\n0,"open\n1,b', None, 'line 2: a quote (") is left open'),
    ("name,x\n,0", None, "line 2: the name is empty"),
    (f"name,x\n{'é' * 33},0", None, "the limit is 64"),
    ("name,x\n\x1b[2J,0", None, r"line 2: the name '\x1b[2J' has a control character"),
    ("name,x\nМосква,0".encode("cp1251"), None, "line 2: not UTF-8, and the code page is unclear"),
    ("name,x\nŁódź,0".encode("cp1250"), None, "line 2: not UTF-8"),
    ("name,x\nZürich,0".encode("mac-roman"), None, "line 2: not UTF-8"),
    (CLEAN.encode() + b"\xe9,1,2", None, "line 4: not valid UTF-8"),
    (CLEAN.encode("utf-16")[:-1], None, "line 3: not valid UTF-16"),
    (b"PK\x03\x04\x14\0", None, "a workbook (xlsx, ods)"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", None, "binary data"),
]


@pytest.mark.parametrize(("content", "asked", "cause"), REJECTED, ids=[row[2] for row in REJECTED])
def test_a_rejection_names_the_file_and_the_cause(tmp_path, content, asked, cause):
    path = tmp_path / "sites.csv"
    path.write_bytes(encoded(content))
    with pytest.raises(InvalidInput) as caught:
        read_sites(path, asked)
    assert str(caught.value).startswith(f"{path}: ")
    assert cause in str(caught.value)


def test_count_takes_the_first_sites():
    assert parse_sites(CLEAN.encode(), count=1)[1] == SITES[:1]
    with pytest.raises(InvalidInput, match="asks for 3 sites, but the file has 2"):
        parse_sites(CLEAN.encode(), count=3)
    with pytest.raises(InvalidInput, match="at least 1"):
        parse_sites(CLEAN.encode(), count=-1)


@pytest.mark.parametrize("name", ["missing.csv", ".", "zero\0byte"])
def test_an_unreadable_path(tmp_path, name):
    with pytest.raises(InvalidInput, match="cannot read the file"):
        read_sites(tmp_path / name)


def test_an_oversized_file(tmp_path):
    path = tmp_path / "large.csv"
    with path.open("wb") as file:
        file.truncate(text_files.FILE_BYTES + 1)
    with pytest.raises(InvalidInput, match="larger than 32 MiB"):
        text_files.read_text(path)


def test_a_code_page_is_never_assumed_silently(caplog):
    assert text_files.decode_text(b'# a\r\nname = "Troms\xf8"\r\n') == '# a\nname = "Tromsø"\n'
    assert "line 2 is not UTF-8, so the file is read as Windows-1252" in caplog.text


def test_the_airportsdata_file_loads_with_icao_codes_as_names(caplog):
    # Some of its names are too long, and most of its rows have no IATA code.
    space, sites = read_sites(Path(airportsdata.__file__).with_name("airports.csv"), count=100)
    expected = list(airportsdata.load().items())[:100]
    assert space.name == "geo"
    assert sites == [(code, (row["lat"], row["lon"])) for code, row in expected]
    assert "names are taken from the column 'icao'" in caplog.text


def test_the_built_in_airports_match_their_source():
    source = airportsdata.load("IATA")
    names = [site.name for site in AIRPORTS]
    assert len(names) == len(set(names)) == 64
    assert {"OSL", "CDG", "JFK", "SYD", "HND", "GRU", "JNB", "SIN"} <= set(names[:16])
    for name, position in AIRPORTS:
        assert position == pytest.approx((source[name]["lat"], source[name]["lon"]), abs=0.0051)


@st.composite
def damaged_files(draw):
    data = bytearray(encoded(draw(st.sampled_from(list(SAME_AS_CLEAN.values())))))
    pieces = st.binary(max_size=4) | st.text('",;\t\r\n.-e19xy\x1b', max_size=4).map(str.encode)
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(data)))
        data[start : start + draw(st.integers(0, 4))] = draw(pieces)
    return bytes(data)


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.binary() | damaged_files(), st.sampled_from([None, "geo", HALL]))
def test_any_bytes_give_sites_or_one_inert_line(data, asked):
    try:
        space, sites = parse_sites(data, asked)
    except InvalidInput as error:
        assert str(error).isprintable()
    else:
        assert sites
        assert all(space.position(site.position) == site.position for site in sites)
