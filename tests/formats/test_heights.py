"""Heights and elevations come in, are saved, and raise the format only where they act."""

import json
import math
from dataclasses import replace

import jsonschema
import pytest

from crabpgm import CrabWarning, InputError, load_network, save_network
from crabpgm.formats.outputs.schemas import network_schema
from tests.formats.samples import document, house, plain, written

SPACE = {"geometry": "3d"}
PATH = {"gnb": "g0", "zone": "z0", "gain_db": -90, "departure_deg": 0, "arrival_deg": 180}
TALL = document(
    gnbs=[{"id": "g0", "x": 0, "y": 0, "z": 25}, {"id": "g1", "x": 9, "y": 0}],
    zones=[{"id": "z0", "x": 100, "y": 0, "z": 3}],
    buildings={"type": "FeatureCollection", "features": [house(height=12.5), house()]},
    channel={"paths": [PATH | {"departure_elevation_deg": -12}, PATH]},
)


def test_heights_are_read_with_their_defaults():
    network = load_network(TALL)
    assert plain([network.gnb_z, network.zone_z]) == [[25, 10], [3]]
    assert network.buildings.height == pytest.approx([12.5, math.nan], nan_ok=True)
    assert plain(network.paths[-2:]) == [[-12, 0], None]


@pytest.mark.parametrize(
    ("changes", "version"),
    [({}, 1), ({"radio": SPACE}, 2), ({"channel": TALL["channel"] | {"coherent": "False"}}, 2)],
)
def test_they_are_saved_in_the_oldest_format_that_scores_alike(tmp_path, changes, version):
    network = load_network(TALL | changes)
    save_network(network, tmp_path / "network.json")
    saved = json.loads((tmp_path / "network.json").read_bytes())
    jsonschema.validate(saved, network_schema())
    assert saved["format"] == version
    assert plain(load_network(saved)) == plain(network)


def test_a_roof_on_the_ground_does_not_come_back_as_one_of_unknown_height(tmp_path):
    network = load_network(TALL)
    flat = replace(network, buildings=replace(network.buildings, height=[0, 5]))
    save_network(flat, tmp_path / "network.json")
    height = load_network(tmp_path / "network.json").buildings.height
    assert height == pytest.approx([0, 5], abs=1e-6)


@pytest.mark.parametrize(
    ("tags", "height_m"),
    [
        ({"height": "12,5 m"}, 12.5),
        ({"HEIGHT": "100 ft"}, 30.48),
        ({"height_ft": 100}, 30.48),
        ({"building:levels": "4"}, 12),
        ({"building:levels": 4, "height": 20}, 20),
        ({"tags": {"building": "yes", "height": "7"}}, 7),
        ({"height": -1}, None),
        ({"height": "tall"}, None),
    ],
)
def test_the_height_of_a_building(tags, height_m):
    height = load_network(document(buildings=house(**tags))).buildings.height
    assert height is None if height_m is None else height == pytest.approx([height_m])


@pytest.mark.parametrize(
    ("header", "cell", "height_m"),
    [("Antenna height (m)", "25,5", 25.5), ("Height (ft)", "100", 30.48), ("z", "100 ft", 30.48)],
)
def test_the_height_of_a_site(tmp_path, header, cell, height_m):
    sites = written(tmp_path, "sites.csv", f"id;x;y;{header}\na;0;0;{cell}")
    assert load_network(document(gnbs=sites)).gnb_z == pytest.approx([height_m])


def test_a_bad_height_is_an_error_only_where_it_would_count():
    source = document(gnbs=[{"id": "g0", "x": 0, "y": 0, "height": "roof"}])
    with pytest.warns(CrabWarning, match="left out that column"):
        assert load_network(source).gnb_z is None
    with pytest.raises(InputError, match=r"gnbs\[0\]: z must be a number"):
        load_network(source | {"radio": SPACE})


@pytest.mark.parametrize(
    "changes",
    [
        {"gnbs": [{"id": "g0", "x": 0, "y": 0, "altitude": 520}]},
        {"channel": {"paths": [PATH | {"zenith_deg": 100}]}},
    ],
)
def test_what_may_be_meant_as_a_height_is_not_passed_over_in_silence(changes):
    with pytest.warns(CrabWarning, match="is only a note"):
        load_network(document(radio=SPACE, **changes))


def test_munich_loads_whole(tmp_path, data_dir):
    network = load_network(data_dir / "munich" / "network.json")
    assert (set(network.gnb_z), set(network.zone_z)) == ({10}, {1.5})
    assert len(network.paths.arrival_elevation_deg) == 8916
    assert (network.buildings.height > 0).all()
    save_network(network, tmp_path / "network.json")
    assert plain(load_network(tmp_path / "network.json")) == plain(network)
