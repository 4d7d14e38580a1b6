"""Files that SUMO's own programs write. Each test skips if they lack an option that it needs."""

import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pyproj
import pytest

from crabpgm import CrabWarning, load_trace
from crabpgm.formats.sumo.importing import import_sumo

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("sumo"), reason="needs SUMO: pip install eclipse-sumo"),
]

STREET = {1: (13.400, 52.520), 2: (13.402, 52.5201), 3: (13.405, 52.5203), 4: (13.407, 52.5203)}
SIDE = {5: (13.4021, 52.519), 6: (13.4019, 52.5212), 7: (13.4051, 52.519), 8: (13.405, 52.5214)}
HOUSE = {11: (13.403, 52.5205), 12: (13.4035, 52.5205), 13: (13.4035, 52.5208)}
LIGHTS = np.array([STREET[2], STREET[3]])
ROUTES = """<routes>
<vType id="stroller" vClass="pedestrian"/><vType id="van" vClass="delivery"/>
<person id="ann" depart="0"><walk from="21#0" to="21#1"/></person>
<person id="bob" depart="0" type="stroller"><walk from="-21#2" to="-21#1"/></person>
<person id="rider" depart="2"><ride from="21#0" to="21#2" lines="car0"/></person>
<trip id="car0" depart="3" from="21#0" to="21#2"/>
<trip id="car1" depart="3" from="-21#2" to="-21#0" type="van"/>
<trip id="car2" depart="5" from="22#0" to="22#1"/>
</routes>"""


def openstreetmap():
    def way(number, nodes, **tags):
        refs = "".join(f'<nd ref="{node}"/>' for node in nodes)
        tags = "".join(f'<tag k="{key}" v="{value}"/>' for key, value in tags.items())
        return f'<way id="{number}">{refs}{tags}</way>'

    signals = '<tag k="highway" v="traffic_signals"/>'
    nodes = "".join(
        f'<node id="{n}" lon="{lon}" lat="{lat}">{signals * (n in (2, 3))}</node>'
        for n, (lon, lat) in (STREET | SIDE | HOUSE).items()
    )
    roads = enumerate([STREET, (5, 2, 6), (7, 3, 8)], 21)
    ways = "".join(way(number, road, highway="residential") for number, road in roads)
    return f"<osm>{nodes}{ways}{way(31, [*HOUSE, 11], building='yes', height=17)}</osm>"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "map.osm").write_text(openstreetmap())
    (tmp_path / "routes.xml").write_text(ROUTES)
    (tmp_path / "types.xml").write_text(
        '<polygonTypes><polygonType id="building" name="building"/></polygonTypes>'
    )
    (tmp_path / "one.csv").write_text("time,id,x,y\n0,car,300,200\n")

    def program(command):
        arguments = [*command.split(), "--xml-validation", "never"]
        done = subprocess.run(arguments, capture_output=True, text=True, check=False, timeout=60)
        if "No option with the name" in done.stderr:
            pytest.skip("this SUMO lacks an option: pip install eclipse-sumo")
        if "Unable to project" in done.stderr and "EPSG" in command:
            pytest.skip("this SUMO takes no EPSG code: pip install eclipse-sumo")
        assert done.returncode == 0, done.stderr

    return program


def netconvert(run, options=""):
    roads = "--osm-files map.osm --sidewalks.guess --type-files roads.xml"
    Path("roads.xml").write_text(
        '<types><type id="highway.residential" speed="13" oneway="false"/></types>'
    )
    run(f"netconvert {roads} -o net.xml {options}")


def sumo(run, name, options=""):
    run(f"sumo -n net.xml -r routes.xml --end 12 --fcd-output {name} {options}")
    return name


def error_m(network, xy, lon_lat):
    to_degrees = pyproj.Transformer.from_crs(network.crs, "EPSG:4326", always_xy=True)
    return pyproj.Geod(ellps="WGS84").inv(*to_degrees.transform(*xy.T), *lon_lat.T)[2].max()


TABLE = "--output.column-header"


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("t.xml.gz", "--human-readable-time"),
        ("t.xml", "--fcd-output.geo --precision.geo 8"),
        ("t.xml", "--fcd-output.utm"),
        ("t.xml", "--fcd-output.acceleration --fcd-output.max-leader-distance 50"),
        *(("t.csv", f"{TABLE} {style}") for style in ("tag", "plain", "auto")),
        *(("t.parquet", f"{TABLE} {style}") for style in ("tag", "plain", "auto")),
        ("t.csv.gz", f"{TABLE} plain --output.column-separator , --human-readable-time"),
        ("t.parquet", f"{TABLE} tag --human-readable-time"),
        ("t.csv", f"{TABLE} tag --fcd-output.attributes all"),
        ("t.csv", f"{TABLE} plain --fcd-output.attributes x,y,speed,angle,lane"),
        ("t.csv", f"{TABLE} tag --fcd-output.attributes x,y,speed,angle,edge,lane"),
        ("t.csv", f"{TABLE} tag --fcd-output.geo --precision.geo 8"),
        ("t.parquet", f"{TABLE} plain --fcd-output.geo"),
        ("t.csv", f"{TABLE} tag --fcd-output.utm"),
        ("t.parquet", f"{TABLE} plain --fcd-output.utm"),
    ],
)
def test_each_form_of_a_run_gives_its_vehicles_and_no_person(run, name, options):
    netconvert(run)
    clean = import_sumo("net.xml", sumo(run, "clean.xml"), time_s=8).network
    assert clean.zone_ids == ("car0", "car1", "car2")
    sumo(run, name, options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*x and y are far from the network")
        found = import_sumo("net.xml", name, time_s=8).network
        frames = list(load_trace(name, network=clean))
    assert found.zone_ids == clean.zone_ids
    assert found.zone_xy == pytest.approx(clean.zone_xy, abs=0.011)
    assert found.velocity_mps == pytest.approx(clean.velocity_mps, abs=0.011)
    for frame, other in zip(frames, load_trace("clean.xml"), strict=True):
        assert frame[:2] == other[:2]
        assert frame.xy == pytest.approx(other.xy, abs=0.011)


@pytest.mark.parametrize("options", ["", "--fcd-output.attributes x,y,speed,angle"])
@pytest.mark.parametrize("model", ["", "--mesosim"])
def test_where_no_lane_tells_persons_apart_they_are_never_kept_in_silence(run, model, options):
    netconvert(run)
    sumo(run, "t.csv", f"{TABLE} tag {model} {options}")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        ids = import_sumo("net.xml", "t.csv", time_s=8).network.zone_ids
    assert ids == ("car0", "car1", "car2") or "persons" in str(said[0].message)


@pytest.mark.parametrize(
    "options",
    [
        *("", "--proj.utm", "--proj.dhdn", "--offset.disable-normalization"),
        *("--offset.x 500 --offset.y -70", "--proj EPSG:25833"),
        "--keep-edges.in-geo-boundary 13.401,52.5195,13.4052,52.521",
    ],
)
def test_the_crs_puts_each_light_where_the_map_has_it(run, options):
    netconvert(run, options)
    network = import_sumo("net.xml", sumo(run, "t.xml", "--ignore-route-errors"), time_s=8).network
    assert error_m(network, network.gnb_xy, LIGHTS) < 1.5


@pytest.mark.parametrize("noted", [True, False], ids=["with its comment", "without"])
@pytest.mark.parametrize(
    "options",
    # SUMO gives x and y in the order of an EPSG code's axes, and here north is the first.
    [*(f"--proj.rotate {deg}" for deg in (0.01, 1, 30, 180)), "--flip-y-axis", "--proj EPSG:31468"],
)
def test_a_turned_network_gets_no_crs(run, tmp_path, options, noted):
    netconvert(run, options)
    if not noted:
        net = tmp_path / "net.xml"
        net.write_text(net.read_text().partition("-->")[2])
    with pytest.warns(CrabWarning, match="imported without its projection"):
        assert import_sumo("net.xml", sumo(run, "t.xml"), time_s=8).network.crs is None


@pytest.mark.parametrize("roads", ["", "--proj.dhdn", "--offset.x 500"])
@pytest.mark.parametrize(
    "options",
    [
        *("--net-file net.xml", "--proj.utm", "--proj.utm --offset.x -390000 --offset.y -5820000"),
        *("--proj.dhdn", "--net-file net.xml --offset.x 40", "--proj.plain-geo --proj.utm", ""),
    ],
)
def test_polygons_land_on_the_map_whatever_their_location(run, roads, options):
    netconvert(run, roads)
    source = "--osm-files map.osm --type-file types.xml --all-attributes"
    run(f"polyconvert {source} -o poly.xml {options}")
    network = import_sumo("net.xml", "one.csv", "poly.xml").network
    assert network.buildings.height.tolist() == [17]
    assert error_m(network, network.buildings.corners, np.array(list(HOUSE.values()))) < 1.5
