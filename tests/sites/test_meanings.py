"""Whatever changes a coordinate's meaning is applied, or the message gives a flag that works."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.sites.reading import near, offered_columns, positions, read, refusal

SANTIAGO = (-33.45, -70.675)  # 33°27'0"S 70°40'30"W


def test_degrees_minutes_and_hemispheres_in_columns():
    text = "name,lat_deg,lat_min,lat_dir,lon_deg,lon_min,lon_dir\na,33,52,S,151,13,E"
    assert positions(text) == near((-33.866667, 151.216667))


@pytest.mark.parametrize(
    "text",
    [
        # In parts
        '"LatD", "LatM", "LatS", "NS", "LonD", "LonM", "LonS", "EW"\n33, 27, 0, "S", 70, 40, 30, W',
        "LATD,LATM,LATNS,LONGD,LONGM,LONGEW\n33,27,S,70,40.5,W",
        "lat_d,lat_m,lat_s,lon_d,lon_m,lon_s\n-33,27,0,-70,40,30",
        "Lat (deg),Lat (min),Lat (N/S),Lon (deg),Lon (min),Lon (E/W)\n33,27,S,70,40.5,W",
        "Lat (°),Lat ('),Lon (°),Lon (')\n-33,27,-70,40.5",
        "Lat °,Lat ',Lon °,Lon '\n-33°,27',-70°,40.5'",
        "lat,lon,latitude_minutes,longitude_minutes\n-33,-70,27,40.5",
        "lat,min,sec,lon,min,sec\n-33,27,0,-70,40,30",
        "lat,min,dir,lon,min,dir\n33,27,South,70,40.5,West",
        "grados_lat;minutos_lat;grados_lon;minutos_lon\n-33;27;-70;40,5",
        "Latitude,,,,Longitude,,,\nDeg,Min,Sec,N/S,Deg,Min,Sec,E/W\n33,27,0,S,70,40,30,W",
        "Latitude,,Longitude,\n°,',°,'\n-33,27,-70,40.5",
        "LAT_DEG,LAT_MIN,LAT_HEMIS,LAT_DECIMAL,LONG_DEG,LONG_MIN,LONG_HEMIS,LONG_DECIMAL\n"
        "33,27,S,-33.45,70,40.5,W,-70.675",
        # Hemispheres
        "lat,N/S,lon,E/W\n33.45,S,70.675,W",
        "lat,lon,ns,ew\n33.45,70.675,s,w",
        "lat,,lon,\n33.45,S,70.675,W",
        "a,lat,b,lon\nS,33.45,W,70.675",
        "lat,lon,hemisphere\n33.45,70.675,SW",
        "lat,lon,Hemisphere\n33.45,-70.675,Southern",
        "lat,lon,lat_sign,lon_sign\n33.45,70.675,-1,-",
        "GPSLatitude,GPSLatitudeRef,GPSLongitude,GPSLongitudeRef\n33.45,S,70.675,W",
        "lat,lat_dir,lon,lon_dir\n-33.45,S,-70.675,W",
        "lat,N/S,lon,E/O\n33.45,S,70.675,O",
        "lat,sign,lon,sign\n33.45,-,70.675,-1",
        "a,33.45,S,70.675,W",
        # Headings
        "Latitude (S),Longitude (W)\n33.45,70.675",
        "Lat °S,Lon °W\n33.45,70.675",
        "lat_south,west_longitude\n33.45,70.675",
        "Latitud Sur,Longitud Oeste\n33.45,70.675",
        "Latitude (N),Longitude (positive west)\n-33.45,70.675",
        "Latitude (deg S),Longitude [+W]\n33.45,70.675",
        "Latitude (south negative);Longitude (+E, -W)\n-33.45;-70.675",
        "Latitude (N-S),Longitude (E/W)\n-33.45,-70.675",
        "南緯,西経\n33.45,70.675",
        "latitude,longitude\ndegrees_north,degrees_west\n-33.45,70.675",
        "lat (rad),lon (rad)\n-0.583812635,-1.233511449",
        "lat,lon\nradians,radians\n-0.583812635,-1.233511449",
        "latitudeE7,longitudeE7\n-334500000,-706750000",
        "lat (x 10^6),lon (x 10^6)\n-33450000,-70675000",
        "Lat (DDMM.mm),Lon (DDDMM.mm)\n-3327.0,-7040.5",
        # Cells
        "lat,lon\n33°27'0\"S,70°40'30\"W",
        'lat,lon\n"33° 27\' 00"" S","W 070° 40.5\'"',
        "Latitude (DMS),Longitude (DMS)\n-33 27 00,-70:40:30",
        "lat,lon\n33-27-00.0S,070-40-30.0W",
        "lat,lon\n332700S,0704030W",
        "lat,ns,lon,ew\n3327.000,S,07040.500,W",
        "Lat (S),Lon (W)\n33°27',70°40.5'",
        # Not what they might seem
        "lat,lon,lat_min,lat_max,lon_min,lon_max\n-33.45,-70.675,-34,-33,-71,-70",
        "lat,lon,minutes,direction\n-33.45,-70.675,12,N",
        "lat,lon,lat_error,lon_error\n-33.45,-70.675,0.1,0.2",
        "Latitude (WGS84),Longitude (EPSG:4326),salon,flat\n-33.45,-70.675,1,2",
        "decimalLatitude,decimalLongitude,verbatimLatitude,verbatimLongitude\n-33.45,-70.675,,",
        "s_lat,s_lon\n-33.45,-70.675",
        "Site's latitude (º),Site's longitude (º)\n-33.45,-70.675",
        "Latitude (e.g. -12.5),Longitude (-180 to +180)\n-33.45,-70.675",
        "reclat,reclong\n-33.45,-70.675",
        "xlong,ylat\n-70.675,-33.45",
    ],
)
def test_what_is_clear_is_applied(text):
    found = read(text)
    assert [place.position for place in found.places] == near(SANTIAGO)
    assert not found.warnings


@pytest.mark.parametrize(
    ("text", "readings"),
    [
        ("lat,Longitude (W)\n40,-74", [(40, -74), (40, 74)]),
        ("Latitude,Longitude (O)\n40,74", [(40, 74), (40, -74)]),
        ("Longitudes are in degrees west\nlat,lon\n40,74", [(40, 74), (40, -74)]),
        ("lat,lon,half\n33.5,10.5,S", [(-33.5, 10.5), (33.5, 10.5)]),
        ("lat,lon,is_south\n33.5,10.5,true", [(-33.5, 10.5), (33.5, 10.5)]),
        ("lat,lon\n33°N,10°O", [(33, 10), (33, -10)]),
        ("lat,lon,lon_dir\n33,10,O", [(33, 10), (33, -10)]),
        ("lat,lon,sign\n33.5,-10.5,-", [(-33.5, -10.5), (33.5, -10.5)]),
        ("lat,lon,lat_mn,lon_mn\n33,10,30,15", [(33.5, 10.25), (33, 10)]),
        ("a,33,27,S,70,40.5,W", [SANTIAGO]),
        ("lat,perc,lon,perc2\n33,30,10,15", [(33.5, 10.25), (33, 10)]),
        ("lat,lon,unit\n0.5,1,radians", [(0.5, 1)]),
        ("lat (gon),lon (gon)\n50,10", [(50, 10)]),
        ("lat (x100),lon (x100)\n50,10", [(50, 10)]),
        ("lat,lon\n-334500000,-706750000", [SANTIAGO]),
        ("lat,lon\n10,350", [(10, -10)]),
        ("lat,lon,lat_min,lon_min\n33.5,10.5,30,15", [(33.5, 10.5)]),
        ("start_lat,start_lng,end_lat,end_lng\n1,2,3,4", [(1, 2), (3, 4)]),
        ("lat1,lon1,lat2,lon2\n1,2,3,4", [(1, 2), (3, 4)]),
        ("lat,lon,lat,lon\n1,2,3,4", [(1, 2), (3, 4)]),
        ('from,to\n"1.5, 2.5","3.5, 4.5"', [(1.5, 2.5), (3.5, 4.5)]),
        ("OSL,60.19,11.1", [(60.19, 11.1), (11.1, 60.19)]),
        ("Name;Länge;Breite\na;11,1;60,19", [(60.19, 11.1), (11.1, 60.19)]),
        ("jina,latitudo,longitudo\na,-33.9,151.2", [(-33.9, 151.2)]),
        ('name,coordinates\na,"[11.1, 60.19]"', [(11.1, 60.19), (60.19, 11.1)]),
        ('name,coordinates\na,"151.2, -33.9"', [(-33.9, 151.2)]),
        ('name,geometry\na,"(11.1, 60.19)"', [(11.1, 60.19), (60.19, 11.1)]),
        ('[{"coordinates": [11.1, 60.19]}]', [(11.1, 60.19), (60.19, 11.1)]),
        ('[{"a": 60.19, "b": 11.1}]', [(60.19, 11.1), (11.1, 60.19)]),
    ],
)
def test_what_is_in_doubt_is_settled_by_the_flags_in_the_message(text, readings):
    flags = offered_columns(refusal(text))
    assert [positions(text, flag)[0] for flag in flags] == near(*readings)


@pytest.mark.parametrize(
    ("text", "space", "cause"),
    [
        ("lat,lat_dir,lon\n-33,N,10", None, "contradicts 'N'"),
        ("lat,lon,lon_dir\n33,10,N", None, "the hemisphere 'N' is not E or W"),
        ("X (lat),Y\n50,10", "geo", "x seems to be the latitude"),
        ('{"crs": "EPSG:3857", "sites": [{"x": 5, "y": 1}]}', "geo", "system is 'EPSG:3857'"),
        ("lat,lat_min,lon,lon_min\n33,75,10,0", None, "cannot have '75' minutes"),
        ("lat (DMS),lon (DMS)\n33.2700,70.4030", None, "not in the form that its heading names"),
        ("latE7,lonE7\n33.5,70.5", None, "not in the form that its heading names"),
        ("lat,lon\n10.07.2024,5", None, "is not a decimal number or an angle"),
        ("name,lat,lon\na,1,2\nname,lon,lat\nb,3,4", None, "line 3: a second header"),
        ("X,Y\n598000,6643000", "geo", "for projected metres convert the file"),
        ("x (m),y (m)\n12,40", "geo", "'x (m)' is not in degrees"),
        ("Easting,Northing\n12,40", "geo", "'Easting' is not in degrees"),
        ("x,y,epsg\n12,40,3857", "geo", "the reference system is '3857'"),
        ("wkt\nSRID=3857;POINT (12 40)", None, "the reference system is '3857'"),
        ('position (rad)\n"0.5, 1.0"', None, "does not seem to be in plain degrees"),
        ('position,hemisphere\n"33.5, 70.5",SW', None, "may hold hemispheres"),
    ],
)
def test_what_is_wrong_is_refused(text, space, cause):
    assert cause in refusal(text, space=space)


def test_naming_the_columns_does_not_hide_what_goes_with_them():
    assert positions("B,L (W),B_dir\n33.45,70.675,x", "lat_south=B,lon=L (W)") == near(SANTIAGO)
    assert positions("φ (rad),λ (rad)\n-0.583812635,-1.233511449", "lat=1,lon=2") == near(SANTIAGO)
    text = "lat_deg,lat_min,lat_dir,lon_deg,lon_min,lon_dir\n33,27,S,70,40.5,W"
    assert positions(text, "lat=lat_deg,lon=lon_deg") == near(SANTIAGO)
    assert "not seem to be in degrees" in refusal(text, "lat=lat_min,lon=lon_min")


def test_a_lesser_pair_of_columns_that_differs_gets_a_warning():
    text = "lat,lon,home_lat,home_lon\n1,2,3,4"
    found = read(text)
    assert found.places[0].position == (1, 2)
    assert positions(text, *offered_columns(*found.warnings)) == [(3, 4)]
    assert not read("lat,lon,home_lat,home_lon\n1,2,1,2").warnings


@pytest.mark.parametrize("more", ["size,state\n33.5,70.5,S,NW", "region\n33.5,70.5,South"])
def test_letters_about_something_else_change_nothing(more):
    assert positions(f"lat,lon,{more}") == [(33.5, 70.5)]


@pytest.mark.parametrize("case", [str.lower, str.upper, str.title])
@pytest.mark.parametrize("separator", [";", "\t", "|"])
def test_parts_in_other_letter_cases_and_separators_and_under_a_title(case, separator):
    text = "Sites\r\n\r\nlat_deg,lat_min,lat_dir,Längengrad,lon_min,E/W\r\n33,27,south,70,40.5,w"
    saved = case(text).replace(",", separator).replace(".", ",").encode("utf-16")
    assert positions(saved) == near(SANTIAGO)


def test_zero_degrees_keep_their_sign():
    assert positions("lat,lat_min,lon,lon_min\n-0,30,0 W,6") == near((-0.5, -0.1))


def test_a_row_without_its_minutes_is_skipped():
    found = read("lat,lat_min,lon,lon_min\n33,30,10,0\n33,,10,5\n33.5,,10.5,")
    assert [place.position for place in found.places] == [(33.5, 10), (33.5, 10.5)]
    assert found.skipped == [(3, "lat_min is empty")]


def test_a_row_without_its_hemisphere_is_skipped():
    found = read("lat,lat_dir,lon\n33,S,10\n34,,10\n-35,,10")
    assert [place.position for place in found.places] == [(-33, 10), (-35, 10)]
    assert found.skipped == [(3, "lat has no hemisphere")]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.integers(-90 * 3600, 90 * 3600), st.integers(-180 * 3600, 180 * 3600), st.data())
def test_parts_in_any_order_of_columns_give_the_position(lat, lon, data):
    cells = {}
    for axis, seconds, letters in (("lat", lat, "NS"), ("lon", lon, "EW")):
        size = abs(seconds)
        parts = size // 3600, size // 60 % 60, size % 60, letters[seconds < 0]
        cells |= zip((f"{axis}_{p}" for p in ("deg", "min", "sec", "dir")), parts, strict=True)
    titles = data.draw(st.permutations(list(cells)))
    text = f"{','.join(titles)}\n{','.join(str(cells[title]) for title in titles)}"
    assert positions(text) == near((lat / 3600, lon / 3600))
