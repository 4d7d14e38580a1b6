import json
import re

import numpy as np
import pyproj
import pytest

from crabpgm import CrabWarning, InputError, evaluate, load_network, load_plan
from crabpgm.formats.gis.projection import BoundingBox
from crabpgm.formats.sumo.importing import import_sumo
from tests.formats.samples import plain, written

UTM = "+proj=utm +zone=32 +ellps=WGS84 +datum=WGS84 +units=m +no_defs"
OFFSET = np.array([-292000.25, -5499000.5])
NET = f"""<net version="0.13">
  <location netOffset="{OFFSET[0]},{OFFSET[1]}" projParameter="{UTM}"/>
  <edge id="e"><lane id="e_0" shape="0,0 9,9"/></edge>
  <tlLogic id="a" type="static"/>
  <junction id="a" type="traffic_light" x="100.00" y="100.00"><request index="0"/></junction>
  <junction id="b" type="priority" x="200.00" y="100.00"/>
  <junction id="c" type="traffic_light_right_on_red" x="300.00" y="100.00" z="4"/>
  <junction id="d" type="rail_signal" x="400.00" y="100.00"/>
  <junction id="e" type="traffic_light_unregulated" x="900.00" y="100.00"/>
  <junction id=":a_0" type="internal" x="101.00" y="101.00"/>
</net>"""
POLY = """<shapes>
  <poly id="1" type="building" shape="110,110 150,110 150,150 110,110"/>
  <poly id="2" type="building.church" shape="490,0,5 520,0,5 520,20,5"><param key="a"/></poly>
  <poly id="3" type="building" shape="800,0 820,0 820,20"/>
  <poly id="4" type="parking" shape="0,0 50,0 50,50"/>
  <poly id="5" type="buildingsite" shape="0,0 60,0 60,60"/>
  <poly id="6" type="building" shape="5,5"/>
  <poi id="7" type="building" x="3" y="4"/>
</shapes>"""
FCD = """<fcd-export>
  <timestep time="0.00"><vehicle id="v" x="120" y="99" angle="90" speed="10"/></timestep>
  <timestep time="0.30">
    <vehicle id="v" x="123" y="99" angle="90" speed="10"/>
    <vehicle id="w" x="125" y="97" angle="0" speed="0"/>
    <vehicle id="far" x="700" y="99" angle="0" speed="0"/>
  </timestep>
  <timestep time="1.00"/>
</fcd-export>"""


def files(folder, net=NET, fcd=FCD, poly=POLY):
    texts = {"net": net, "fcd": fcd, "poly": poly}
    return {name: written(folder, f"{name}.xml", text) for name, text in texts.items()}


def in_degrees(x, y):
    return pyproj.Proj(UTM)(*(np.array([x, y]) - OFFSET), inverse=True)


def test_lights_become_gnbs_and_only_buildings_block(tmp_path):
    network, junctions, time_s = import_sumo(**files(tmp_path))
    assert (junctions, time_s, network.zone_ids) == (("a", "c", "e"), 0, ("v",))
    assert plain(network.gnb_xy) == [[100, 100], [300, 100], [900, 100]]
    assert plain(network.velocity_mps) == [[10, 0]]
    assert [outline[0, 0] for outline in network.buildings.outlines()] == [110, 490, 800]
    assert len(import_sumo(**files(tmp_path), building_types=["parking"]).network.buildings) == 1


@pytest.mark.slow
def test_the_command_cuts_a_box_at_a_time_into_zones(tmp_path, cli):
    options = [f"--{name}={path.name}" for name, path in files(tmp_path).items()]
    options += ["--time=0.3", "--bbox=-10,0,500,100", "--zone-size=50"]
    done = cli("import-sumo", *options, "-o", "n.json")
    assert done.stdout == "n.json: 2 gNBs, 2 vehicles in 1 zone, 1 building, at 0.3 s\n"
    assert plain(load_network(tmp_path / "n.json").zone_xy) == [[124, 98]]
    assert json.loads((tmp_path / "n.json").read_text())["gnbs"][1]["junction"] == "c"

    refused = cli("import-sumo", *options, "-o", "fcd.xml")
    assert (refused.returncode, (tmp_path / "fcd.xml").read_text()) == (2, FCD)
    assert "is an input" in refused.stderr


@pytest.mark.parametrize("flag", ['geo="1"', ""])
def test_degrees_land_where_sumo_would_put_them(tmp_path, flag):
    corners = [[110, 110], [150, 110], [150, 150]]
    shape = " ".join("{},{}".format(*in_degrees(*corner)) for corner in corners)
    poly = f'<additional><poly type="building" {flag} shape="{shape}"/></additional>'
    fcd = "time,id,x,y\n" + "".join("0,{},{},{}\n".format(x, *in_degrees(x, 99)) for x in (5, 120))
    network = import_sumo(**files(tmp_path, fcd=fcd, poly=poly)).network
    assert network.zone_xy == pytest.approx(np.array([[5, 99], [120, 99]]), abs=0.002)
    assert network.buildings.corners == pytest.approx(np.array(corners), abs=0.002)
    for changes in ({"fcd": fcd}, {"poly": poly}):
        with pytest.raises(InputError, match="longitude and latitude"):
            import_sumo(**files(tmp_path, net=NET.replace(UTM, "!"), **changes))


def test_the_trace_is_read_no_further_than_needed(tmp_path):
    fcd = FCD.replace('<timestep time="1.00"/>\n</fcd-export>', "<timestep ti")
    assert import_sumo(**files(tmp_path, fcd=fcd), time_s=0.3).network.zone_ids == ("v", "w", "far")


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"time_s": 0.5}, "no time step at 0.5 s; the nearest are at 0.3 and 1"),
        ({}, {"time_s": -1}, "the first is at 0"),
        ({}, {"time_s": 9}, "the last is at 1"),
        ({}, {"time_s": float("nan")}, "time must be a number"),
        ({}, {"box": BoundingBox(6.1, 49.5, 6.2, 49.6)}, "the lights span 100,100,900,100"),
        ({}, {"zone_size_m": 0}, "the zone size must be"),
        ({"net": NET.replace("traffic_light", "priority")}, {}, "no junction has traffic lights"),
        ({"net": FCD}, {}, "net.xml: not a SUMO road network"),
        ({"poly": NET}, {}, "poly.xml: not a SUMO polygon file"),
        ({"poly": POLY.replace("150,110", "150")}, {}, "poly.xml, line 2: shape must be points"),
    ],
)
def test_faults_are_named(tmp_path, changes, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        import_sumo(**files(tmp_path, **changes), **options)


@pytest.mark.parametrize("text", ["1,2,3", "a,b,c,d", "5,0,1,9", "0,0,nan,1"])
def test_a_bad_box_is_refused(text):
    with pytest.raises(InputError, match="--bbox must"):
        BoundingBox.parse(text)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"time_s": 1}, "no vehicle is on the road at 1 s"),
        ({}, {"building_types": ["house"]}, "types found: 'building'"),
        ({"net": NET.replace("utm", "novel")}, {}, "imported without its projection"),
    ],
)
def test_what_is_missing_gets_a_warning(tmp_path, changes, options, message):
    with pytest.warns(CrabWarning, match=message):
        assert import_sumo(**files(tmp_path, **changes), **options).junctions == ("a", "c", "e")


@pytest.mark.slow
def test_luxembourg_gives_its_published_centre(data_dir):
    folder = data_dir / "luxembourg"
    names = ("centre.net.xml.gz", "centre.fcd.xml.gz", "lust.poly.xml.gz")
    network = import_sumo(
        *(folder / n for n in names), box=BoundingBox(5900, 5600, 7900, 7600)
    ).network
    centre, plan = load_network(folder / "centre.json"), load_plan(folder / "centre.plan.json")
    assert (len(network.gnb_ids), len(network.zone_ids)) == (58, 1181)
    for part in ("gnb_ids", "gnb_xy", "zone_xy", "buildings"):
        assert plain(getattr(network, part)) == plain(getattr(centre, part))
    assert evaluate(network, plan) == evaluate(centre, plan)


def test_heights_are_kept_where_given(tmp_path):
    assert import_sumo(**files(tmp_path)).network.buildings.height is None
    poly = POLY.replace('id="1"', 'id="1" height="17.5"')
    poly = poly.replace('key="a"', 'key="building:levels" value="4"')
    height = import_sumo(**files(tmp_path, poly=poly)).network.buildings.height
    assert height == pytest.approx([17.5, 12, np.nan], nan_ok=True)


def located(parameter=UTM, offset=OFFSET, boundaries=""):
    return (
        f'<location netOffset="{offset[0]},{offset[1]}" projParameter="{parameter}" {boundaries}/>'
    )


@pytest.mark.parametrize("parameter", [UTM, UTM.replace("zone=32", "zone=31"), "!"])
def test_polygons_with_a_location_of_their_own_are_moved_to_the_roads(tmp_path, parameter):
    corners, offset = [[110, 110], [150, 110], [150, 150]], np.array([-291500, -5499400])
    project = pyproj.Proj(UTM if parameter == "!" else parameter)
    shape = " ".join("{},{}".format(*project(*in_degrees(*xy)) + offset) for xy in corners)
    poly = f'<add>{located(parameter, offset)}<poly type="building" shape="{shape}"/></add>'
    network = import_sumo(**files(tmp_path, poly=poly)).network
    assert network.buildings.corners == pytest.approx(np.array(corners), abs=0.002)


def test_a_projection_that_its_boundaries_belie_is_dropped(tmp_path):
    def crs(shift_m):
        degrees = "{},{},{},{}".format(*in_degrees(shift_m, 0), *in_degrees(1000 + shift_m, 200))
        location = located(boundaries=f'convBoundary="0,0,1000,200" origBoundary="{degrees}"')
        net = re.sub("<location.*/>", location, NET)
        return import_sumo(**files(tmp_path, net=net)).network.crs

    assert crs(0)
    with pytest.warns(CrabWarning, match="without its projection.* outside origBoundary"):
        assert crs(300) is None


def test_a_datum_is_kept(tmp_path):
    dhdn = "+proj=tmerc +lon_0=12 +k=1 +x_0=4500000 +y_0=0 +ellps=bessel +datum=potsdam +units=m"
    offset = np.array([-4595132, -5821577])
    net = re.sub("<location.*/>", located(dhdn, offset), NET)
    network = import_sumo(**files(tmp_path, net=net)).network
    found = pyproj.Transformer.from_crs(network.crs, 4326, always_xy=True).transform(100, 100)
    expected = pyproj.Transformer.from_crs(31468, 4326, always_xy=True).transform(*100 - offset)
    assert found == pytest.approx(expected, abs=3e-5)  # Without the datum, 0.0016 off.


@pytest.mark.parametrize("prefix", ["", "vehicle_", "person_"])
def test_persons_in_a_table_are_no_vehicles(tmp_path, prefix):
    def ids(lane):
        header = ";".join(
            prefix + name for name in ["id", "x", "y", "angle", "type", "speed", "pos", "lane"]
        )
        rows = [("car", "van", lane), ("ann", "DEFAULT_PEDTYPE", ""), ("bob", "stroller", "")]
        fcd = f"{'timestep_' * bool(prefix)}time;{header}\n"
        fcd += "".join("0;{};300;99;90;{};1;5;{}\n".format(*row) for row in rows)
        return import_sumo(**files(tmp_path, fcd=fcd)).network.zone_ids

    assert ids("e_0") == ("car",)
    with pytest.warns(CrabWarning, match="there are persons, and no lanes"):
        assert ids("") == ("car", "bob")


def test_a_table_that_cannot_show_its_persons_says_so(tmp_path, caplog):
    caplog.set_level("INFO", "crabpgm")
    fcd = "timestep_time;vehicle_id;vehicle_x;vehicle_y\n0;car;300;99\n"
    assert import_sumo(**files(tmp_path, fcd=fcd)).network.zone_ids == ("car",)
    assert "every id is taken for a vehicle" in caplog.text
