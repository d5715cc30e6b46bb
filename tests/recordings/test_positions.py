"""Files of positions, as users write them."""

import numpy as np
import pytest
from obspy.geodetics import gps2dist_azimuth

from faintwatch.errors import InputError
from faintwatch.recordings.positions.matching import PositionsFile

EXPECTED_M = [[0, 0, 0], [1.5, 0, 0], [0, -2.25, 0]]


@pytest.fixture
def positions(tmp_path):
    def read(text, names=("A", "B", "C"), encoding="utf-8", **options):
        (path := tmp_path / "positions").write_bytes(text.encode(encoding))
        return PositionsFile(path, **options)(len(names or "ABC"), names)

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,x,y\nC,0,-2.25\nA,0,0\nunused,9,9\nB,1.5,0\n", "utf-8"),
        ("Name;X;Y;Z\r\na;0;0;0\r\nb;1,5;0;0\r\nc;0;-2,25;0\r\n\r\n", "utf-8-sig"),
        ("north (cm)\teast (cm)\tsensor\n0\t0\tA\n0\t150\tB\n-225\t0\tC\n", "utf-16"),
        ("# The yard\n# name x y\nA  0  0\nB  1.5  0\n# moved in May\nC  0  -2.25\n", "utf-8"),
        ("name,x,y,z\n1,0,0,\n2,1.5,0,\n3,0,-2.25,\n", "utf-8"),
        ("x,y\n0,0\n1.5,0\n0,-2.25", "utf-8"),
    ],
)
def test_tables(positions, text, encoding):
    np.testing.assert_allclose(positions(text, encoding=encoding), EXPECTED_M)


def test_a_station_covers_its_components(positions):
    found = positions("name,x,y\nA,0,0\nB,5,0\n", ["XX.B..HHZ", "XX.A.00.HHN", "XX.A.00.HHZ"])
    assert found[:, 0].tolist() == [5, 0, 0]


def test_numbers_are_those_before_channels_were_picked(positions):
    found = positions("name,x,y\n1,1,0\n2,2,0\n3,3,0\n4,4,0\n5,5,0\n", None, picks="2,4-5")
    assert found[:, 0].tolist() == [2, 4, 5]


@pytest.mark.parametrize("first", [(62.5, -114.6), (-17.0, 179.95)], ids=["far north", "over the date line"])
def test_degrees_agree_with_obspy(positions, first):
    places = np.add(first, [(0, 0), (0.03, 0.1), (-0.06, 0.02)])
    places[:, 1] = (places[:, 1] + 180) % 360 - 180
    rows = "".join(f"{name},{lat},{lon}\n" for name, (lat, lon) in zip("ABC", places, strict=True))
    found = positions("name,latitude,longitude\n" + rows)
    for place, (east, north, _) in zip(places[1:], found[1:] - found[0], strict=True):
        metres, azimuth_deg, _ = gps2dist_azimuth(*places[0], *place)
        assert np.hypot(east, north) == pytest.approx(metres, rel=1e-3)
        assert np.degrees(np.arctan2(east, north)) % 360 == pytest.approx(azimuth_deg, abs=0.1)


def test_stationxml_gives_the_place_that_a_station_had_at_the_time(positions):
    def station(code, latitude, year):
        place = f"<Latitude>{latitude}</Latitude><Longitude>10</Longitude>"
        return f'<Station code="{code}" startDate="{year}-01-01T00:00:00Z">{place}</Station>'

    stations = station("A", 50, 2000) + station("B", 50.01, 2000) + station("B", 49.99, 2020)
    text = f'<FDSNStationXML><Network code="XX">{stations}</Network></FDSNStationXML>'
    names = ["XX.A..HHZ", "XX.B..HHZ"]
    assert np.diff(positions(text, names, time_ns=13 * 10**17)[:, 1]) == pytest.approx(1112, abs=2)
    assert np.diff(positions(text, names)[:, 1]) == pytest.approx(-1112, abs=2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,x,y\nA,0,0\nC,1,1\n", "no position for channel B"),
        ("name,x,y\nA,0,0\nB,1,0\nB,2,0\nC,1,1\n", "B more than once"),
        ("name,x,y\nA,0,0\nB,one,0\nC,1,1\n", "line 3: x is 'one'"),
        ("name,x,y\nA,62.51,-114.6\nB,62.52,-114.6\nC,62.5,-114.7\n", "look like degrees"),
        ("name,latitude,longitude\nA,-114.6,62.5\nB,0,0\nC,1,1\n", "A is at latitude -114.6"),
        ("name,x (yd),y (yd)\nA,0,0\nB,1,0\nC,1,1\n", "'yd'"),
        ("A,0,0\nB,1,0\nC,1,1\n", "no header"),
        ("name,x,y\n", "no positions"),
        ("<kml></kml>", "not FDSN StationXML"),
        ("<FDSNStationXML><Net", "not valid XML"),
    ],
)
def test_what_cannot_be_right_is_named(positions, text, cause):
    with pytest.raises(InputError, match=cause):
        positions(text)
