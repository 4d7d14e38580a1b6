import csv
import json
import re
from dataclasses import replace

import pyproj
import pytest
import shapely

from crabpgm import CrabWarning, InputError, OutputError, load_network, load_plan, save_plan
from crabpgm.formats.outputs.schedule_files import load_plan_or_schedule
from tests.formats.samples import FROZEN, document, written

BEAM = {"direction_deg": 90, "width_deg": 5}


@pytest.fixture
def plan():
    return load_plan(FROZEN / "plan.json")


@pytest.fixture
def network():
    return load_network(FROZEN / "network.json")


def one_gnb(**entries):
    return {"gnbs": [{"id": "g0", "beams": [BEAM]} | entries]}


@pytest.mark.parametrize("name", ["plan.json", "plan.JSON.gz", "plan"])
def test_a_saved_plan_opens_whole(tmp_path, plan, name):
    save_plan(plan, tmp_path / name)
    assert load_plan(tmp_path / name) == plan


def test_a_typed_plan_equals_a_clean_one():
    typed = {"GNBS": [{"ID": 7, "Beams": [{"Direction (deg)": "90", "width": "5,0"}], "by": "me"}]}
    assert load_plan(typed) == load_plan(one_gnb(id="7"))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"gnb": []}, "'gnbs' is missing; did you mean it by 'gnb'?"),
        (one_gnb() | {"format": 3}, "format 3 is newer"),
        (document(), "this is a network, not a plan"),
        ({"features": []}, "GeoJSON plans are for maps"),
        ({"gnbs": one_gnb()["gnbs"] * 2}, "gnbs[1]: duplicate id 'g0'"),
        ({"gnbs": [{"id": "g0"}]}, "gnbs[0]: beams is missing"),
        ({"gnbs": [{"id": "g0", "beam": []}]}, "did you mean 'beams'?"),
        (one_gnb(beams=BEAM), "beams must be a list"),
        (one_gnb(beams=[BEAM, {"direction_deg": 1}]), "gnbs[0].beams[1]: width_deg is missing"),
        (one_gnb(beams=[BEAM | {"direction_deg": float("nan")}]), "not NaN"),
    ],
)
def test_faults_are_named(source, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_plan(source)


@pytest.mark.parametrize(
    "source",
    [
        one_gnb() | {"metrics": {"coverage": 1}},
        one_gnb() | {"metrics": {"total_rate_gbps": float("nan"), "coverage": 1, "utility": 1}},
        one_gnb(marginals=[{"probability": 2, "beams": []}]),
    ],
)
def test_a_fault_outside_the_beams_loses_only_that_part(source):
    with pytest.warns(CrabWarning, match="read the plan without its"):
        assert load_plan(source) == load_plan(one_gnb())


def test_a_table_has_a_row_for_each_beam_and_reads_back(tmp_path, plan, network):
    save_plan(plan, tmp_path / "plan.csv", network=network)
    with open(tmp_path / "plan.csv", encoding="utf-8", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["id"] for row in rows] == ["Gare é", "'=1+1", "'=1+1"]
    assert [row["azimuth_from_north_deg"] for row in rows] == ["", "279.5", "90.0"]
    assert (rows[0]["lat"], rows[0]["lon"]) == ("49.61", "6.13")
    assert network.crs in rows[0]["directions_from"]
    assert load_plan(tmp_path / "plan.csv").beams == plan.beams


def test_geojson_sectors_point_where_the_beams_do(tmp_path, plan, network):
    save_plan(plan, tmp_path / "plan.geojson", network=network)
    features = json.loads((tmp_path / "plan.geojson").read_bytes())["features"]
    assert [feature["properties"]["kind"] for feature in features] == ["gnb"] * 2 + ["beam"] * 2
    assert features[0]["geometry"]["coordinates"] == [6.13, 49.61]
    site, sector = (shapely.geometry.shape(feature["geometry"]) for feature in features[1:3])
    assert sector.is_valid
    assert sector.exterior.is_ccw
    azimuth = pyproj.Geod(ellps="WGS84").inv(site.x, site.y, sector.centroid.x, sector.centroid.y)
    assert azimuth[0] % 360 == pytest.approx(90 - 170.5 + 360, abs=0.01)


def test_geojson_without_a_projection_is_in_metres_and_says_so(tmp_path, plan, network):
    with pytest.warns(CrabWarning, match="x and y in metres"):
        save_plan(plan, tmp_path / "plan.geojson", network=replace(network, crs=None))
    features = json.loads((tmp_path / "plan.geojson").read_bytes())["features"]
    assert features[1]["geometry"]["coordinates"] == [200.5, -3]


@pytest.mark.parametrize("name", ["plan.csv", "plan.geojson"])
def test_an_empty_plan_can_be_exported(tmp_path, network, name):
    save_plan(load_plan({"gnbs": []}), tmp_path / name, network=network)
    assert len((tmp_path / name).read_text().splitlines()) == (1 if "csv" in name else 4)


def test_unusable_outputs_are_refused(tmp_path, plan):
    source = written(tmp_path, "network.json", (FROZEN / "network.json").read_bytes())
    with pytest.raises(OutputError, match="is an input"):
        save_plan(plan, source, network=load_network(source))
    with pytest.raises(OutputError, match=r"\.json, \.csv or \.geojson"):
        save_plan(plan, tmp_path / "plan.xlsx")
    with pytest.raises(InputError, match="pass the network"):
        save_plan(plan, tmp_path / "plan.geojson")
    assert list(tmp_path.iterdir()) == [source]


def test_another_programs_plan_may_hold_its_own_results():
    gnbs = [{"id": 0, "beams": [BEAM], "marginal": 0.5}, {"id": 1, "beams": None}]
    plan = load_plan({"gnbs": gnbs, "zones": [{"id": "z0", "gbps": 2}], "features": ["comp"]})
    assert plan.beams == {"0": ((90, 5),), "1": ()}


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("attachment.csv", "zone,gnb,slots\nbus,g0,2\n", "only exports"),
        ("schedule.json", '{"slot": [{"g0": ["bus"]}]}', "did you mean 'slots'"),
    ],
)
def test_a_file_that_resembles_a_schedule_is_not_refused_as_a_plan(tmp_path, name, content, said):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=said):
        load_plan_or_schedule(tmp_path / name)
