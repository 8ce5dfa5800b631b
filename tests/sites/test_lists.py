"""Lists as they are published: their headers, their gaps, their names and their tags."""

import pytest

from quadpeer.query.values import check_name, check_tags
from tests.sites.reading import near, offered_columns, positions, read, refusal

OSLO = ("OSL", (60.19, 11.1), {})
GEONAMES_ROW = "1\tOSL\tOSL\t{}\t60.19\t11.1\tS\tAIRP\tNO\t\t01\t\t\t\t0\t\t200\tUTC\t2020-01-02\n"


@pytest.mark.parametrize(
    "text",
    [
        'name,position\nOSL,"60.19, 11.1"',
        'name,Location\nOSL,"(60.19, 11.1)"',
        'name,Location 1\nOSL,"1 Airport Road\nOslo\n(60.19, 11.1)"',
        'name,"lon,lat"\nOSL,"11.1,60.19"',
        "name;Geo Point;Geo Shape\nOSL;60.19, 11.1;"
        '"{""type"": ""Point"", ""coordinates"": [11.1, 60.19]}"',
        "name;Koordinaten\nOSL;60,19 11,1",
        "name,WKT\nOSL,POINT (11.1 60.19)",
        "the_geom,name\nSRID=4326;POINT Z (11.1 60.19 208),OSL",
        "name,where\nOSL,Point(11.1 60.19)",
        "name,where\nOSL,60.19N 11.1E",
        'OSL,"60.19, 11.1"',
        "OSL,POINT (11.1 60.19)",
        "OSL,11.1E,60.19N",
        "Name;Breitengrad;Längengrad\nOSL;60,19;11,1",
        "Name;geogr. Länge;geogr. Breite\nOSL;11,1;60,19",
        "nombre,latitud,longitud\nOSL,60.19,11.1",
        "Nom;Longitude;Latitude\nOSL;11,1;60,19",
        "Nazwa;Szerokość geograficzna;Długość geograficzna\nOSL;60,19;11,1",
        "Название;Широта;Долгота\nOSL;60,19;11,1",
        "名称,经度,纬度\nOSL,11.1,60.19",
        "stop_id,stop_name,stop_lat,stop_lon,location_type\n7,OSL,60.19,11.1,0",
        "StationName,StationLatitude,StationLongitude\nOSL,60.19,11.1",
        "X,Y,name,LATITUDE,LONGITUDE\n1235646,8442155,OSL,60.19,11.1",
        "name,the_geom,lat,lon\nOSL,POINT (1235646 8442155),60.19,11.1",
        "name,lat,lon,shape\nOSL,60.19,11.1," + "x" * 200_000,
        'name,note,lat,lon\nOSL,"the "main" one",60.19,11.1',
        "name lat lon\nOSL 60.19 11.1",
        "Site name    Latitude    Longitude\nOSL          60.19       11.1",
        "| name | lat | lon |\n|---|---|---|\n| OSL | 60.19 | 11.1 |",
        "# name,lat,lon\nOSL,60.19,11.1",
        "Airports, latitude, longitude\nRows,1,2024,final\n\nname,lat,lon\nOSL,60.19,11.1",
        'Latitude and longitude of airports\nname,coordinates\nOSL,"60.19,11.1"',
        "name,lat,lon\n#name,#geo+lat,#geo+lon\nOSL,60.19,11.1",
        GEONAMES_ROW.format('"Gardermoen" lufthavn,Oslo'),
    ],
    ids=lambda text: text[:60],
)
def test_each_layout_gives_the_site(text):
    found = read(text)
    assert (found.space.name, found.places) == ("geo", [OSLO])


def test_degrees_minutes_and_seconds_in_a_cell():
    assert positions("lat,lon\n60°11'24\"N,11°6'0\"E") == near((60.19, 11.1))


@pytest.mark.parametrize(
    "rows", ["OSL,60.19,11.1\nSYD,-33.95,151.18", "OSL;11,1;60,19\nSYD;151,18;-33,95"]
)
@pytest.mark.parametrize("title", ["", "Airports\n\n"])
def test_no_header_is_needed_where_the_order_is_certain(title, rows):
    assert read(title + rows).places == [OSLO, ("SYD", (-33.95, 151.18), {})]


def test_a_name_may_have_spaces_where_only_spaces_separate():
    assert read("name lat lon\nOSL 60.19 11.1\nNew York 40.7 -74").places[1].name == "New York"


def test_a_likely_column_of_names_is_offered_where_the_sites_have_always_been_numbered():
    text = "title,lat,lon\nOSL,60.19,11.1"
    found = read(text)
    assert found.places[0].name == "site-1"
    assert read(text, *offered_columns(*found.warnings)).places == [OSLO]


def test_a_first_row_with_half_a_position_is_not_a_header():
    assert read("OSL,NA,11.1\nSYD,-3.395e1,151.18").skipped[0].line == 1


def test_a_code_page_can_be_named():
    data = "name,lat,lon\nŁódź,51.7,19.4".encode("cp1250")
    assert read(data, *offered_columns(refusal(data))).places[0].name == "Łódź"
    assert "is unknown" in refusal(data, "encoding=zip")
    assert "not in the encoding 'ascii'" in refusal(data, "encoding=ascii")


def test_without_a_header_the_message_gives_the_columns():
    text = '7,"OSL","Norway",60.19,11.1,681,1\n8,"BGO","Norway",60.29,5.22,170,1'
    assert offered_columns(refusal(text))[0] == "name=2,lat=4,lon=5"
    assert read(text, "name=2,lat=4,lon=5").places[0] == OSLO
    assert read(text, "name=B,lat=D,lon=E").places[0] == OSLO


def test_x_and_y_are_degrees_only_with_the_geo_space():
    text = "X,Y,name\n11.1,60.19,OSL"
    assert "--space geo, which takes x as the longitude" in refusal(text)
    assert read(text, space="geo").places == [OSLO]
    assert positions(text, space="box:0,0:99,99") == [(11.1, 60.19)]


def test_columns_are_named_by_title_in_any_case_or_by_number():
    text = "Liste\nKürzel;Nord, Grad;Ost, Grad;Land\nOSL;60,19;11,1;NO"
    assert read(text, "name=kürzel,Latitude=Nord, Grad,lng=Ost, Grad").places == [OSLO]
    assert read(text, "name=1,lat=2,lon=3").places == [OSLO]
    assert positions(text, "x=3,y=2", space="box:0,0:99,99") == [(11.1, 60.19)]
    assert read("name,code,lat,lon\nOslo,OSL,60.19,11.1", "name=code").places == [OSLO]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ("lat", "write ROLE=COLUMN"),
        ("height=2", "cannot take 'height=2'"),
        ("lat=", "no column for lat"),
        ("lat=1,lat=2", "lat twice"),
        ("lon=1,lon_west=2", "lon in two ways"),
        ("lat=1,x=2", "takes one of"),
        ("lat=north,lon=3", "there is no column 'north'; the columns are 'name', 'lat', 'lon'"),
        ("lat=9,lon=3", "there is no column '9'"),
        ("lat=2,lon=2", "the same column"),
        ("sheet=Two", "has no sheets"),
    ],
)
def test_wrong_columns(columns, cause):
    assert cause in refusal("name,lat,lon\nOSL,60.19,11.1", columns)


def test_empty_and_repeated_rows_are_skipped_with_one_warning():
    found = read("name,lat,lon\na,1,2\nb,,\nc,NA,NA\na,1.0,2\nd,3,\na,5,6")
    assert [place.site for place in found.places] == [("a", (1, 2)), ("a", (5, 6))]
    assert [line for line, _ in found.skipped] == [3, 4, 5, 6]
    assert found.skipped[2].reason == "'a' at 1,2 is already on line 2"
    assert found.warnings == ["skipped 4 rows: no position (lines 3, 4, 6); repeated (line 5)"]


def test_peers_counts_sites_and_not_rows():
    assert positions("lat,lon\nNA,NA\n1,2\n3,4\n95,0", count=2) == [(1, 2), (3, 4)]


@pytest.mark.parametrize(
    "footer",
    [
        "Total,3,4",
        "Sum,3,4\nAverage,3,4",
        "Source: a survey",
        "Made on,1 May 2024,page 1",
        "a, b, c, d, e",
    ],
)
def test_a_footer_is_skipped(footer):
    found = read(f"name,x,y\na,1,2\n\n{footer}", space="box:0,0:9,9")
    assert (len(found.places), len(found.skipped)) == (1, footer.count("\n") + 1)


def test_a_slip_in_a_long_list_is_skipped_unless_all_rows_may_be_swapped():
    rows = "lat,lon\n" + "".join(f"{n / 10},5\n" for n in range(200))
    assert read(rows + "999,999\n1,1").skipped == [(202, "latitude 999 is outside -90 to 90")]
    message = refusal(rows + "151,-33")
    assert "line 202: latitude 151 is outside -90 to 90 (lat,lon swapped?)" in message
    assert len(positions(rows + "151,-33", *offered_columns(message))) == 200
    assert "swapped" in refusal(rows + "151,-33\n" * 50, "lat=lat,lon=lon")


def test_names_that_no_peer_could_have_are_mended_with_a_warning():
    found = read(f'name,x\na,0\n,0\n{"é" * 40},0\n"two\nlines\x1b",0')
    names = [check_name(place.name) for place in found.places]
    assert names == ["a", "site-2", "é" * 32, "two lines"]
    assert found.warnings == [
        "sites without a name are numbered (line 3)",
        "names are cut to one line of 64 bytes (lines 4, 5)",
    ]


def test_tag_columns():
    text = "name,x,Country,kind,tags\na,0,NO,hub,gpu= note=two words\nb,1,,,just prose"
    found = read(text, tags=("country", "role=4"))
    tags = {"country": "NO", "role": "hub", "gpu": "", "note": "two words"}
    assert [place.tags for place in found.places] == [tags, {}]
    assert read(text, "tags=", tags=("3",)).places[0].tags == {"Country": "NO"}
    assert "there is no column 'land'" in refusal(text, tags=("land",))


def test_tags_that_no_peer_could_have_are_left_out_with_a_warning():
    found = read(f"x,a,b,c\n0,{'y' * 600},\x1b,ok", tags=("a", "b", "c"))
    assert check_tags(found.places[0].tags) == {"c": "ok"}
    assert "tags are left out" in found.warnings[0]
