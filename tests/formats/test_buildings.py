"""Maps in any format and coordinate system give the same walls, and open ground gives none."""

import json
import logging
import math
import re
import sys

import numpy as np
import pyproj
import pytest

from crabpgm import CrabWarning, InputError, load_network
from tests.formats.samples import CASES, written, zipped

HOUSE = [[-1.55, 53.8], [-1.5495, 53.8], [-1.5495, 53.8003], [-1.55, 53.8003], [-1.55, 53.8]]
OTHER = [[lon + 0.001, lat] for lon, lat in HOUSE]


def load(buildings):
    gnbs = [{"id": "g", "lat": 53.801, "lon": -1.551}]
    return load_network({"gnbs": gnbs, "zones": [], "buildings": buildings}).buildings


def assert_house(buildings, height_m=12):
    expected = load([HOUSE]).corners
    assert len(buildings) == 1
    assert np.linalg.norm(buildings.corners[:, None] - expected, axis=2).min(0).max() < 0.02
    assert buildings.height.tolist() == [height_m]


def feature(ring, tags):
    shape = {"type": "Polygon", "coordinates": [ring]}
    return {"type": "Feature", "properties": tags, "geometry": shape}


def as_geojson(areas):
    features = [feature(ring, {"@id": "way/1"} | tags) for ring, tags in areas]
    return json.dumps({"type": "FeatureCollection", "features": features})


def as_lines(areas):
    return "".join(f"\x1e{json.dumps(feature(ring, {'tags': tags}))}\r\n" for ring, tags in areas)


def as_overpass(areas):
    ways = [
        {"type": "way", "id": n, "tags": tags, "geometry": [{"lon": x, "lat": y} for x, y in ring]}
        for n, (ring, tags) in enumerate(areas)
    ]
    return json.dumps({"version": 0.6, "elements": ways})


def as_xml(areas, relation=""):
    """Ways come before their nodes, as from a query that recurses."""
    ways = nodes = ""
    for n, (ring, tags) in enumerate(areas):
        ways += f'<way id="{n}">' + "".join(f'<nd ref="{x}/{y}"/>' for x, y in ring)
        ways += "".join(f'<tag k="{k}" v="{v}"/>' for k, v in tags.items()) + "</way>"
        nodes += "".join(f'<node id="{x}/{y}" lon="{x}" lat="{y}"/>' for x, y in ring)
    return f'<?xml version="1.0"?><osm version="0.6">{ways}{relation}{nodes}</osm>'


TAGGED = (HOUSE, {"building": "yes", "height": "12"})
OPEN = [
    {"leisure": "park"},
    {"place": "square"},
    {"highway": "pedestrian", "area": "yes"},
    {"landuse": "residential"},
    {"amenity": "school"},
    {"amenity": "parking"},
    {"natural": "water"},
    {"boundary": "administrative"},
    {"barrier": "fence"},
    {"building": "no"},
    {"building": "roof"},
    {"demolished:building": "yes"},
    {"building": "yes", "location": "underground"},
    {"building": "parking", "parking": "underground"},
    {"building": "train_station", "level": "-2"},
    {"building": "yes", "tunnel": "yes"},
    {"building": "yes", "building:levels": "0", "building:levels:underground": "2"},
]
SOLID = [
    {"building": "school", "amenity": "school"},
    {"building": "sports_hall", "leisure": "sports_centre"},
    {"building": "apartments", "building:levels": "5", "building:levels:underground": "2"},
    {"building": "office", "layer": "-1", "height": "20"},
    {"building": "apartments", "parking": "underground"},
    {"building:part": "yes"},
    {"man_made": "silo"},
]


@pytest.mark.parametrize("write", [as_geojson, as_lines, as_overpass, as_xml])
def test_only_what_stands_above_the_ground_blocks(tmp_path, caplog, write):
    caplog.set_level(logging.INFO, "crabpgm")
    assert_house(load(written(tmp_path, "map", write([*((OTHER, t) for t in OPEN), TAGGED]))))
    assert "1 leisure=park" in caplog.text
    assert len(load(written(tmp_path, "map", write([(HOUSE, t) for t in SOLID])))) == len(SOLID)


def test_a_layer_below_zero_is_taken_for_underground_with_a_warning(tmp_path):
    areas = [TAGGED, (OTHER, {"building": "yes", "layer": "-1"})]
    with pytest.warns(CrabWarning, match="1 building with a layer below 0"):
        assert_house(load(written(tmp_path, "map", as_xml(areas))))


def test_footprints_with_no_tags_of_ours_all_block():
    features = [feature(HOUSE, {"amenity": "school"}), feature(OTHER, {"owner": "city"})]
    assert len(load({"type": "FeatureCollection", "features": features})) == 2


def test_a_relation_is_joined_from_its_ways(tmp_path):
    members = '<member type="way" ref="0" role="outer"/><member type="way" ref="1" role="outer"/>'
    tags = '<tag k="type" v="multipolygon"/><tag k="building" v="yes"/><tag k="height" v="12"/>'
    text = as_xml(
        [(HOUSE[:3], {}), (HOUSE[:1:-1], {})], f'<relation id="5">{members}{tags}</relation>'
    )
    assert_house(load(written(tmp_path, "map.osm", text)))


def test_a_way_counts_each_time_that_a_relation_names_it(tmp_path, monkeypatch):
    monkeypatch.setattr("crabpgm.formats.gis.osm.MAX_CORNERS", 50)
    relation = '<member type="way" ref="0"/>' * 20 + '<tag k="type" v="multipolygon"/>'
    with pytest.raises(InputError, match="limit of 50 corners"):
        load(written(tmp_path, "map", as_xml([TAGGED], f"<relation>{relation}</relation>")))


def test_a_height_that_is_not_known_stays_so(tmp_path):
    areas = [TAGGED, (OTHER, {"building": "yes"}), (OTHER, {"building": "yes", "levels": "2"})]
    first, unknown, by_levels = load(written(tmp_path, "map", as_overpass(areas))).height
    assert (first, math.isnan(unknown), by_levels) == (12, True, 6)


def in_system(crs):
    to_crs = pyproj.Transformer.from_crs("OGC:CRS84", crs, always_xy=True)
    return [list(to_crs.transform(*point)) for point in HOUSE]


@pytest.mark.parametrize(
    "crs",
    [
        "EPSG:27700",
        "EPSG:3857",
        *(pytest.param(f"EPSG:{code}", marks=pytest.mark.slow) for code in (4277, 4230, 3035)),
    ],
)
def test_a_declared_system_is_converted(crs):
    declared = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:{crs.replace(':', '::')}"}}
    features = [feature(in_system(crs), {"HEIGHT": 12})]
    assert_house(load({"type": "FeatureCollection", "crs": declared, "features": features}))


def write_layer(path, crs="EPSG:27700", **options):
    raw, shapely = map(pytest.importorskip, ("pyogrio.raw", "shapely"))
    shapes = shapely.to_wkb([shapely.Polygon(in_system(crs))])
    raw.write(
        str(path),
        shapes,
        [np.array([12.0])],
        ["height"],
        geometry_type="Polygon",
        crs=crs,
        **options,
    )
    return path


@pytest.mark.parametrize("name", ["houses.gpkg", "houses.shp", "houses.fgb"])
def test_layers_that_gdal_writes(tmp_path, name):
    assert_house(load(write_layer(tmp_path / name)))


def test_a_zipped_shapefile_in_a_folder(tmp_path):
    write_layer(tmp_path / "a.shp", "+proj=utm +zone=30 +datum=WGS84 +units=us-ft")
    files = {f"data/HOUSES{file.suffix.upper()}": file.read_bytes() for file in tmp_path.iterdir()}
    assert_house(load(written(tmp_path, "all.zip", zipped(files | {"README.txt": "x"}))))


def test_of_two_layers_one_must_be_named(tmp_path):
    for layer in ("old", "new"):
        path = write_layer(tmp_path / "city.gpkg", layer=layer)
    with pytest.raises(InputError, match="any layer of"):
        load(path)
    assert_house(load(f"{path}#new"))


def test_kml_and_wkt(tmp_path):
    corners = " ".join(f"{x},{y},12" for x, y in HOUSE)
    kml = (
        "<kml><Placemark><Polygon><altitudeMode>relativeToGround</altitudeMode><outerBoundaryIs>"
        f"<LinearRing><coordinates>{corners}</coordinates></LinearRing></outerBoundaryIs>"
        "</Polygon></Placemark></kml>"
    )
    assert_house(load(written(tmp_path, "houses.kml", kml)))
    table = f'height,geometry\n12,"POLYGON (({", ".join(f"{x} {y}" for x, y in HOUSE)}))"\n'
    assert_house(load(written(tmp_path, "houses.csv", table)))


WAY = {"type": "way", "id": 1, "nodes": [1, 2, 3, 1], "tags": {"building": "yes"}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps({"elements": [WAY]}), "end an Overpass query with `out geom;`"),
        (as_xml([TAGGED])[:-20], "cut short"),
        (as_lines([TAGGED]) + '{"type": \n', "not valid JSON"),
        ('<?xml version="1.0"?><gml/>', "neither KML nor OpenStreetMap's"),
        ("name,age\nx,3\n", "not a map"),
        (zipped({"photo.jpg": "x"}), "holds no table, shapefile or other map"),
        (b"SQLite format 3\0" + bytes(200), "GDAL cannot read it"),
    ],
    ids=["no nodes", "cut", "line", "xml", "table", "zip", "database"],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(written(tmp_path, "map", content))


def test_without_the_extra_only_binary_layers_are_refused(tmp_path, monkeypatch):
    for module in ("pyogrio", "shapely"):
        monkeypatch.setitem(sys.modules, module, None)
    for write in (as_geojson, as_lines, as_overpass, as_xml):
        assert_house(load(written(tmp_path, "map", write([TAGGED]))))
    for name in ("house.gpkg", "house.zip"):
        with pytest.raises(InputError, match=rf'{name}: .* needs pyogrio.*install ".\[gis\]"'):
            load(CASES / name)
