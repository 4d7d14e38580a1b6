"""Latitude and longitude, checked against geodesics, which involve no map projection."""

import json
import re

import numpy as np
import pyproj
import pytest

from crabpgm import CrabWarning, InputError, evaluate, load_network
from tests.formats.samples import document, plain, written

EARTH = pyproj.Geod(ellps="WGS84")
HOME = (6.1312, 49.6116)
SQUARE = [[40, -20], [50, -20], [50, 20], [40, 20]]


def moved(east_m, north_m, home=HOME):
    azimuth = np.degrees(np.arctan2(east_m, north_m))
    return list(EARTH.fwd(*home, azimuth, np.hypot(east_m, north_m))[:2])


def at(name, lon_lat, keys=("lon", "lat")):
    return {"id": name, **dict(zip(keys, lon_lat, strict=True))}


def geographic(home=HOME, **changes):
    return {"gnbs": [at("g0", home)], "zones": [at("z0", moved(200, 0, home))]} | changes


def feature(kind, coordinates):
    return {"type": "Feature", "geometry": {"type": kind, "coordinates": coordinates}}


def collection(*features, crs=None):
    named = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    return {"type": "FeatureCollection", "features": list(features), **named}


@pytest.mark.parametrize("home", [HOME, (-0.001, 51.5), (179.9995, -16.8), (18.95, 69.65), (0, 0)])
def test_distances_and_directions_are_true(home):
    offsets = np.array([[200, 0], [0, 300], [-1500, -2000]])
    zones = [at(n, moved(*offset, home)) for n, offset in enumerate(offsets)]
    network = load_network(geographic(home, zones=zones))
    errors_m = np.hypot(*(network.zone_xy - network.gnb_xy - offsets).T)
    assert (errors_m < 1e-4 * np.hypot(*offsets.T)).all()


@pytest.mark.slow
def test_a_city_in_degrees_scores_as_it_does_in_metres(tmp_path):
    ring = [moved(*corner) for corner in [*SQUARE, SQUARE[0]]]
    path = written(tmp_path, "b.geojson", json.dumps(collection(feature("Polygon", [ring]))))
    plan = {"g0": [(0, 10)]}
    metres = document(zones=[{"id": "z0", "x": 200, "y": 0}])
    blocked = evaluate(load_network(metres | {"buildings": [SQUARE]}), plan)
    assert blocked != evaluate(load_network(metres), plan)
    for buildings in (path, [ring]):
        assert evaluate(load_network(geographic(buildings=buildings)), plan) == blocked


def test_a_named_projection_joins_metres_and_degrees():
    to_utm = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform
    ring = [moved(*corner) for corner in SQUARE]
    gnbs = [at("g0", to_utm(*HOME), "xy")]
    network = load_network(geographic(gnbs=gnbs, crs="EPSG:32632", buildings=[ring]))
    assert network.zone_xy[0] == pytest.approx(to_utm(*moved(200, 0)), abs=1e-3)
    assert network.buildings.corners[0] == pytest.approx(to_utm(*ring[0]), abs=1e-3)


def test_geojson_in_a_system_of_its_own_is_converted():
    to_mercator = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform
    ring = [to_mercator(*moved(*corner)) for corner in SQUARE]
    layer = collection(feature("Polygon", [ring]), crs="urn:ogc:def:crs:EPSG::3857")
    network = load_network(geographic(buildings=layer))
    assert network.buildings.corners - network.gnb_xy == pytest.approx(np.array(SQUARE), abs=0.01)


def test_every_ring_blocks_and_other_shapes_are_skipped():
    yard = [[42, -5], [48, -5], [45, 5]]
    layer = collection(
        feature("MultiPolygon", [[SQUARE, yard], [yard]]),
        feature("LineString", [*SQUARE, SQUARE[0]]),
        feature("LineString", SQUARE),
        feature("Point", [0, 0]),
        {"type": "Feature", "geometry": None},
    )
    with pytest.warns(CrabWarning, match=r"skipped 1 open line\(s\), 1 point"):
        network = load_network(document(buildings=layer))
    assert plain(network.buildings.outlines()) == [SQUARE, yard, yard, SQUARE]


def test_metres_are_preferred_where_both_are_given():
    both = {key: [document()[key][0] | geographic()[key][0]] for key in ("gnbs", "zones")}
    assert plain(load_network(both)) == plain(load_network(document()))


def as_xy(*points):
    gnb, *zones = (at(f"p{n}", point, "xy") for n, point in enumerate(points))
    return {"gnbs": [gnb], "zones": zones}


RING = [moved(*corner) for corner in SQUARE]
SITES = [at(n, point, "xy") for n, point in enumerate(RING)]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (as_xy(HOME, moved(100, 0)), "evidently degrees"),
        (as_xy((6.1, 49.6), (6.101, 49.6)), "evidently degrees"),
        (as_xy((37.77, -122.42), (37.78, -122.41)), "evidently degrees"),
        (as_xy((6, 49), (6.001, 49.001)), "evidently degrees"),
        (as_xy((7000, 6000), *RING), "zones[0]: x and y"),
        (document(gnbs=SITES, zones=[at("z", (7000, 6000), "xy")]), "gnbs[0]: x and y"),
        (document(buildings=[RING]), "the buildings are in degrees"),
        (geographic(zones=document()["zones"]), "use one kind for both"),
        (geographic(zones=[at("z", HOME[::-1])]), "latitude and longitude swapped"),
        (geographic(buildings=[[corner[::-1] for corner in RING]]), "buildings[0]: lies more than"),
        (geographic(buildings=[np.add(SQUARE, 500)]), "but the buildings are not"),
        (geographic(zones=[at("z", (6, 91))]), "lat must be from -90 to 90"),
        (geographic(crs="EPSG:4326"), "not a projection in metres"),
        (geographic(crs="EPSG:2263"), "not a projection in metres"),
        (geographic(crs="EPSG:3857"), "distorts distances here"),
        (geographic(crs="Luxembourgish"), "PROJ does not know"),
        (document(buildings=collection(feature("Point", [0, 0]))), "holds no polygon"),
        (document(buildings={"type": "Topology"}), "not GeoJSON"),
    ],
)
def test_faults_are_named(source, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_network(source)


@pytest.mark.parametrize(
    "points",
    [
        [(0, 0), (30, 0), (60, 2)],
        [(0.125, 0.125), (0.25, 0.2)],
        [(12.345, 40.678), (12.345, 40.678)],
        [(50, 50), (50.001, 50)],
        [(10.5, 20.5), (10.5 + 1e-9, 20.5)],
        [(10.5, 10.5), (13.5, 10.5)],
        [(6.131, 49.612), (36.132, 49.613)],
        [(0, 0), (100.001, 20.002), (100.103, 20.004)],
        [(1e8, -1e8), (1e8 - 0.125, -1e8 + 0.125)],
    ],
)
def test_small_layouts_in_metres_are_not_taken_for_degrees(points):
    assert plain(load_network(as_xy(*points)).zone_xy) == plain(points[1:])


def test_zones_that_look_like_degrees_beside_gnbs_in_metres_warn():
    with pytest.warns(CrabWarning, match="zones: all lie within 2 m.*lon and lat"):
        load_network(as_xy((0, 0), (6.1312, 49.6112), (6.1322, 49.6122), (6.1332, 49.6132)))


@pytest.mark.parametrize(
    "table",
    [
        "id,Latitude (deg),Longitude (WGS84)\nz,49.611,6.131",
        'id,lat,lon\nz,"49,611","6,131"',
        "id\tlat\tlon\nz\t49,611\t6,131",
        "id;lat;lon;vehicles\nz;49.611;6.131;1,0",
    ],
)
def test_degrees_never_have_thousands(tmp_path, table):
    gnbs = [{"id": "g", "lon": 6.131, "lat": 49.611}]
    network = load_network(document(gnbs=gnbs, zones=written(tmp_path, "zones.csv", table)))
    assert plain(network.zone_xy) == plain(network.gnb_xy)


def test_an_empty_polygon_is_skipped():
    ring = [[40, 0], [50, 0], [50, 9], [40, 0]]
    with pytest.warns(CrabWarning, match="skipped 1 empty shape"):
        network = load_network(
            document(buildings={"type": "MultiPolygon", "coordinates": [[[]], [ring]]})
        )
    assert len(network.buildings) == 1
