"""Courtyards, building parts and roofs, read from maps and checked by line of sight."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import shapely

from crabpgm import CrabWarning, InputError, Network, load_network, save_network
from crabpgm.formats.sumo.importing import import_sumo
from crabpgm.radio.buildings import Buildings
from crabpgm.radio.geometry import line_of_sight
from tests.formats.samples import written


def box(x0, y0, x1, y1):
    return [[x0, y0], [x1, y0], [x1, y1], [x0, y1], [x0, y0]]


BLOCK, YARD, KIOSK = box(0, 0, 100, 100), box(10, 10, 90, 90), box(45, 45, 55, 55)
WEST, EAST = box(0, 0, 50, 100), box(50, 0, 100, 100)


def area(tags, *rings, kind="Polygon"):
    return {"type": "Feature", "properties": tags, "geometry": {"type": kind, "coordinates": rings}}


def building(*rings, **tags):
    return area({"building": "yes", **tags}, *rings)


def part(*rings, **tags):
    return area({"building:part": "yes", **tags}, *rings)


def network(*features, geometry="3d"):
    layer = {"type": "FeatureCollection", "features": list(features)}
    return Network.from_tables([[-30, 50]], [[80, 50]], layer, {"geometry": geometry})


def roofs_at(buildings, *points):
    """Probe for the top of what stands at each point: 0 on open ground, 100 if it has no top."""
    levels = np.arange(100) + 0.5
    return [int(buildings.contain(np.tile(xy, (100, 1)), levels).sum()) for xy in points]


def in_degrees(ring):
    return [(round(9.3 + x / 68_000, 7), round(52.2 + y / 111_000, 7)) for x, y in ring]


def osm(ways, relation="", without=()):
    """Return OSM XML for (ring, tags) pairs. The points in `without` get no node."""
    ids = {
        xy: n for n, xy in enumerate(dict.fromkeys(p for r, _ in ways for p in in_degrees(r)), 1)
    }
    text = "".join(
        f'<node id="{n}" lon="{x}" lat="{y}"/>'
        for (x, y), n in ids.items()
        if (x, y) not in in_degrees(without)
    )
    for number, (ring, tags) in enumerate(ways, 1):
        text += f'<way id="{number}">' + "".join(f'<nd ref="{ids[p]}"/>' for p in in_degrees(ring))
        text += "".join(f'<tag k="{k}" v="{v}"/>' for k, v in tags.items()) + "</way>"
    return f'<osm version="0.6">{text}{relation}</osm>'


def multipolygon(*roles):
    members = "".join(f'<member type="way" ref="{n}" role="{r}"/>' for n, r in enumerate(roles, 1))
    tags = '<tag k="type" v="multipolygon"/><tag k="building" v="yes"/><tag k="height" v="6"/>'
    return f'<relation id="1">{members}{tags}</relation>'


def load(path):
    gnbs = [{"id": "g", "lat": 52.2, "lon": 9.3}]
    return load_network({"gnbs": gnbs, "zones": [], "buildings": path}).buildings


def as_pbf(path):
    osmium = pytest.importorskip("osmium")
    with osmium.SimpleWriter(str(packed := path.with_suffix(".pbf"))) as writer:
        for item in osmium.FileProcessor(str(path)):
            writer.add(item)
    return packed


@pytest.mark.parametrize("seed", range(5))
def test_a_block_with_courtyards_hides_what_the_same_solid_in_pieces_hides(seed):
    random = np.random.default_rng(seed)
    cells = [box(x, y, x + 20, y + 20) for x in range(0, 100, 20) for y in range(0, 100, 20)]
    cells = [cell for at, cell in enumerate(cells) if at not in (6, 18) and random.random() < 0.95]
    whole = shapely.union_all([shapely.Polygon(cell) for cell in cells])
    joined = network({"type": "Feature", "properties": {"height": 8}, "geometry": whole}).buildings
    starts = random.uniform((-80, -80, 9), (180, 180, 60), (3000, 3))
    ends = random.uniform((0, 0, 0), (100, 100, 3), (3000, 3))
    # Line of sight is defined by walls, so a ray that crosses none of the block's is left out.
    outside = ~shapely.contains_xy(whole, *starts[:, :2].T)
    starts, ends = starts[outside], ends[outside]
    expected = line_of_sight(Buildings.from_outlines(cells, [8] * len(cells)), starts, ends)
    assert (line_of_sight(joined, starts, ends) == expected).all()
    filled = replace(joined, courtyard=None)
    assert (line_of_sight(filled, starts, ends) != expected).any()


@pytest.mark.parametrize("rings", [(BLOCK, YARD, KIOSK), (KIOSK, YARD[::-1], BLOCK)])
def test_nesting_tells_courtyards_from_islands_in_any_order(rings):
    buildings = network(building(*rings, height=6)).buildings
    assert (buildings.count, len(buildings)) == (2, 3)
    assert roofs_at(buildings, (5, 5), (20, 20), (50, 50)) == [6, 0, 6]


def test_a_polygon_inside_another_of_a_multipolygon_is_no_courtyard():
    assert network(area({}, [BLOCK], [YARD], kind="MultiPolygon")).buildings.courtyard is None


def test_every_format_gives_the_courtyard(tmp_path):
    outer, inner = (" ".join(f"{x},{y}" for x, y in in_degrees(ring)) for ring in (BLOCK, YARD))
    ring = "<{0}BoundaryIs><LinearRing><coordinates>{1}</coordinates></LinearRing></{0}BoundaryIs>"
    kml = ring.format("outer", outer) + ring.format("inner", inner)
    files = {
        "a.kml": f"<kml><Placemark><Polygon>{kml}</Polygon></Placemark></kml>",
        "a.csv": f'geometry\n"{shapely.Polygon(in_degrees(BLOCK), [in_degrees(YARD)]).wkt}"\n',
        "no-roles.osm": osm([(YARD, {}), (BLOCK, {})], multipolygon("", "")),
        "a.osm": osm([(BLOCK, {}), (YARD, {})], multipolygon("outer", "inner")),
    }
    for path in [*(written(tmp_path, *file) for file in files.items()), as_pbf(tmp_path / "a.osm")]:
        assert roofs_at(load(path), (5, 5), (50, 50))[1] == 0, path
        assert load(path).courtyard.tolist() == [False, True], path


@pytest.mark.parametrize(
    ("geometry", "tags", "version"),
    [("3d", {"height": 6}, 3), ("3d", {}, 2), ("planar", {"height": 6}, 1), ("planar", {}, 1)],
)
def test_courtyards_are_saved_in_format_3_only_where_they_change_a_score(
    tmp_path, geometry, tags, version
):
    before = network(building(BLOCK, YARD, **tags), building(KIOSK), geometry=geometry)
    save_network(before, path := tmp_path / "network.json")
    after = load_network(path).buildings
    assert json.loads(path.read_text())["format"] == version
    for name in ("corners", "start", "height", "courtyard"):
        np.testing.assert_equal(getattr(after, name), getattr(before.buildings, name))


def test_a_building_is_taken_with_all_its_courtyards():
    buildings = network(building(box(200, 0, 210, 9)), building(BLOCK, YARD, height=6)).buildings
    kept = buildings.take(np.array([False, True, False]))
    assert (kept.courtyard.tolist(), kept.roofs_m.tolist()) == ([False, True], [6])


PARTS = {
    "parts replace the outline": (
        [building(BLOCK, height=60), part(WEST, height=6), part(EAST, height=60)],
        [6, 60],
    ),
    "the rest of the outline stays": ([building(BLOCK, height=60), part(WEST, height=6)], [6, 60]),
    "so does one with no height": ([building(BLOCK), part(WEST, height=6)], [6, 100]),
    "a part takes the outline's height": (
        [building(BLOCK, height=20), part(WEST, height=6), part(EAST)],
        [6, 20],
    ),
    "a tower on an outline": (
        [building(BLOCK, height=4), part(EAST, min_height=4, height=60)],
        [4, 60],
    ),
    "a tower on a part": (
        [
            building(BLOCK, height=60),
            part(EAST, **{"building:min_level": 2, "building:levels": 20}),
            part(BLOCK, height=5),
        ],
        [5, 60],
    ),
    "a stack of parts": (
        [
            part(EAST, min_height=9, height=30),
            part(EAST, min_height=4, height=9),
            part(BLOCK, height=4),
        ],
        [4, 30],
    ),
    "a part for the roof alone": (
        [building(BLOCK, height=15), part(BLOCK, min_height=12, height=15)],
        [15, 15],
    ),
    "a part over the street": (
        [building(WEST, height=20), part(EAST, min_height=5, height=20)],
        [20, 0],
    ),
    "a bridge far above a podium": (
        [part(BLOCK, height=4), part(EAST, min_height=50, height=55)],
        [4, 4],
    ),
}


@pytest.mark.parametrize(("features", "roofs"), PARTS.values(), ids=PARTS)
def test_parts_give_the_height_at_each_place(features, roofs):
    assert roofs_at(network(*features).buildings, (25, 50), (75, 50)) == roofs


def test_a_part_drawn_just_inside_its_outline_leaves_no_thin_wall(tmp_path):
    ways = [
        (BLOCK, {"building": "yes", "height": 60}),
        (box(0.4, 0.4, 50, 99.6), {"building:part": "yes", "height": 6}),
    ]
    path = written(tmp_path, "parts.osm", osm(ways))
    for buildings in (load(path), load(as_pbf(path))):
        starts, ends = np.array([[-20.0, 50, 10]] * 2), np.array([[40.0, 50, 10], [140, 50, 10]])
        assert line_of_sight(buildings, starts, ends).tolist() == [True, False]


def test_rings_that_cross_themselves_or_have_no_area_are_read():
    bow, flat = [[0, 0], [100, 100], [100, 0], [0, 100]], [[0, 0], [5, 5], [9, 9]]
    features = building(bow, flat, height=9), part(flat, height=3), part(bow, height=3)
    assert network(*features).buildings.count


@pytest.mark.parametrize(
    ("tags", "height_m"),
    [
        ({"building:levels": 4, "roof:height": 6}, 18),
        ({"building:levels": 4, "roof:height": "2 m", "roof:levels": 1}, 14),
        ({"building:levels": 4, "roof:levels": 1}, 15),
        ({"height": 20, "roof:height": 6}, 20),
        ({"HEIGHT_FT": 100}, 30.48),
    ],
)
def test_the_roof_adds_to_levels_and_is_part_of_a_height(tags, height_m):
    assert network(building(BLOCK, **tags)).buildings.height == pytest.approx([height_m])


@pytest.mark.parametrize("convert", [lambda path: path, as_pbf], ids=["xml", "pbf"])
def test_what_the_edge_of_an_extract_cuts_is_left_out(tmp_path, convert):
    house, cut = box(200, 0, 210, 10), box(300, 0, 310, 10)
    ways = [(BLOCK, {}), (YARD, {}), (house, {"building": "yes"}), (cut, {"building": "yes"})]
    text = osm(ways, multipolygon("outer", "inner"), without=[cut[2], BLOCK[1]])
    with pytest.warns(CrabWarning, match="2 buildings without all the nodes"):
        buildings = load(convert(written(tmp_path, "cut.osm", text)))
    assert buildings.corners.mean(axis=0) == pytest.approx([205, 5], abs=2)


def test_a_truncated_pbf_is_refused(tmp_path):
    data = as_pbf(written(tmp_path, "a.osm", osm([(BLOCK, {"building": "yes"})]))).read_bytes()
    with pytest.raises(InputError, match=re.escape("cut: not a whole OpenStreetMap PBF file")):
        load(written(tmp_path, "cut", data[:-9]))


def test_sumo_polygons_are_judged_as_a_map_is(tmp_path):
    kinds = [
        ("building.yes", {"building:levels": 4, "roof:height": 6}),
        ("building.roof", {}),
        ("building.carport", {}),
        ("building", {"building": "roof"}),
        ("building.yes", {"location": "underground"}),
        ("amenity.school", {"amenity": "school", "height": 7}),
    ]
    polygons = "".join(
        f'<poly type="{kind}" shape="0,0 9,0 9,9">'
        + "".join(f'<param key="{key}" value="{value}"/>' for key, value in tags.items())
        + "</poly>"
        for kind, tags in kinds
    )
    files = (
        written(tmp_path, "net", '<net><junction id="J" type="traffic_light" x="0" y="0"/></net>'),
        written(tmp_path, "fcd.csv", "timestep_time;vehicle_id;vehicle_x;vehicle_y\n6;bus;200;40"),
        written(tmp_path, "poly", f"<additional>{polygons}</additional>"),
    )

    def buildings(*types):
        return import_sumo(*files, building_types=types).network.buildings

    assert buildings("building", "amenity").height.tolist() == [18, 7]
    assert buildings("building", "building.roof").count == 2


@pytest.mark.parametrize("on_relation", [{}, {"building": "yes"}])
def test_a_courtyard_is_open_when_its_outer_way_carries_the_tags(on_relation):
    def square(number, half):
        corners = [(-half, -half), (half, -half), (half, half), (-half, half), (-half, -half)]
        geometry = [{"lon": 9.301 + x, "lat": 52.2 + y} for x, y in corners]
        return {"type": "way", "id": number, "geometry": geometry}

    members = [{"type": "way", "ref": n, "role": role} for n, role in ((1, "outer"), (2, "inner"))]
    elements = [
        square(1, 4e-4) | {"tags": {"building": "yes", "height": "9"}},
        square(2, 2e-4),
        {"type": "relation", "members": members, "tags": {"type": "multipolygon", **on_relation}},
    ]
    site = {"id": "mast", "lat": 52.2, "lon": 9.3}
    buildings = load_network(
        {"gnbs": [site], "zones": [], "buildings": {"elements": elements}}
    ).buildings
    assert [len(rings) for rings in buildings.polygons()] == [2]
    assert buildings.roofs_m.tolist() == [9]
