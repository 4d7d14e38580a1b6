import gzip
import json
import re

import numpy as np
import pytest

from crabpgm import (
    CrabWarning,
    InputError,
    evaluate,
    generate_city,
    load_network,
    load_plan,
    load_schedule,
    save_network,
)
from crabpgm.radio.settings import RadioSettings
from tests.conftest import ROOT
from tests.formats.samples import FROZEN, document, plain, written

SQUARE = [[40, -20], [50, -20], [50, 20], [40, 20]]
PATH = {"gnb": "g0", "zone": "z0", "gain_db": -100, "departure_deg": 5, "arrival_deg": 185}


def zone(**changes):
    return document(zones=[{"id": "z0", "x": 100, "y": 0} | changes])


def test_defaults():
    network = load_network(document())
    assert plain(network.vehicles) == [1]
    assert (network.radio.max_beams, network.channel.model) == (4, "direct")
    assert (network.velocity_mps, network.crs, network.panels_deg) == (None, None, ())
    assert len(network.buildings) == 0


@pytest.mark.parametrize("name", ["city.json", "city.json.gz"])
def test_saved_networks_come_back_unchanged(tmp_path, name):
    for network in (generate_city(size=3).grouped(20), load_network(FROZEN / "network.json")):
        save_network(network, tmp_path / name)
        assert plain(load_network(tmp_path / name)) == plain(network)


def test_a_typed_file_equals_a_clean_one():
    typed = {
        " Format": "1",
        "Notes": "from the survey",
        "RADIO": {
            "Max Beams": "2",
            "txPowerDbm": "30,5",
            "Rate": " CQI",
            "beamwidths_deg": "5; 10",
        },
        "Channel": "3GPP",
        "gNBs": [
            {"ID": 7, "X": "1,5", "y ": " 2 ", "alt": 12, "owner": {"name": "city"}},
            {"id": " b\xa0e\u0301", "x": 300, "Y": 4},
        ],
        "Zones": [{"Id": 1.0, "x": 100, "y": 0, "Vehicles": 3.0, "vehicle_class": "bus"}],
        "Buildings": [[[str(x), y, 12] for x, y in [*SQUARE, SQUARE[0]]]],
    }
    clean = {
        "radio": {"max_beams": 2, "tx_power_dbm": 30.5, "beamwidths_deg": [5, 10]},
        "channel": {"model": "3gpp"},
        "gnbs": [{"id": "7", "x": 1.5, "y": 2}, {"id": "b é", "x": 300, "y": 4}],
        "zones": [{"id": "1", "x": 100, "y": 0, "vehicles": 3}],
        "buildings": [SQUARE],
    }
    assert plain(load_network(typed)) == plain(load_network(clean))


def test_numpy_values_are_taken():
    source = zone(id=np.int64(4), x=np.float32(100), vehicles=np.int8(2))
    network = load_network(source | {"buildings": np.array([SQUARE])})
    assert (network.zone_ids, plain(network.vehicles)) == (("4",), [2])
    assert plain(network.buildings.corners) == SQUARE


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (document(radio={"max_beam": 2}), "unknown setting 'max_beam'; did you mean 'max_beams'?"),
        (document(radio={"tx_power": 2}), "did you mean 'tx_power_dbm'?"),
        (document(radio={"colour": 2}), "choose from carrier_ghz"),
        (document(radio={"max_beams": 2.5}), "radio.max_beams must be a valid integer"),
        (document(radio={"max_beams": True}), "radio.max_beams must be a number, not true"),
        (document(radio={"max_beams": None}), "radio.max_beams must be a number, not null"),
        (document(radio={"max_beams": 1, "Max Beams": 2}), "'max_beams' is given twice"),
        (document(radio={"range_m": float("nan")}), "radio.range_m must be a finite number"),
        (document(radio={"range_m": -1}), "radio.range_m must be greater than 0, not -1"),
        (document(radio={"beamwidths_deg": [1]}), "a 1° beam is too narrow for the array"),
        (document(radio={"beamwidths_deg": []}), "radio.beamwidths_deg must have at least 1"),
        (document(radio={"beamwidths_deg": "7,5"}), "could be one number or two"),
        (document(radio=[]), "radio: must be an object"),
        (document(raido={}), "did you mean 'radio'?"),
        (document(building=[]), "did you mean 'buildings'?"),
        (document(max_beams=2), "'max_beams' belongs inside 'radio'"),
        (document(channel={"modle": "3gpp"}), "did you mean 'model'?"),
        (document(channel={"path": []}), "did you mean 'paths'?"),
        (document(channel="3gp"), "channel.model must be 'direct', '3gpp' or 'paths'"),
        (document(channel="paths"), "needs 'paths'"),
        (document(channel={"paths": [PATH | {"zone": "q"}]}), "paths[0]: zone 'q' is not in"),
        (document(channel={"paths": [PATH | {"gain_db": 100}]}), "from -1,000 to 0, not 100"),
        (document(format=4, novelty=1), "format 4 is newer than this release knows"),
        (document(format="one"), "format must be 1"),
        (document(gnbs=[]), "there is no gNB"),
        (document(gnbs={"g0": [0, 0]}), "gnbs: must be a list"),
        (document(gnbs=[[0, 0]]), "gnbs[0]: must be an object"),
        (document(gnbs=[{"id": "a"}]), "gnbs[0]: needs a position"),
        (document(gnbs=[{"id": n, "x": 0, "y": 0} for n in (1, "1")]), "gnbs[1]: duplicate id '1'"),
        (document(gnbs="sites.csv"), "gnbs: there is no file sites.csv"),
        ({"gnbs": []}, "'zones' is missing"),
        ({"gnbs": [{"id": "g0", "beams": []}]}, "this is a plan, not a network"),
        (zone(vehicles=-1), "zones[0]: vehicles must not be negative"),
        (zone(vehicles=1.5), "vehicles must be a whole number"),
        (zone(vehicels=2), "did you mean 'vehicles'?"),
        (zone(x=float("nan")), "zones[0]: x must be a finite number, not NaN"),
        (zone(x=10**400), "x must be a number"),
        (zone(x=2e8), "x must be from -100,000,000 to 100,000,000"),
        (zone(x=True), "x must be a number, not true"),
        (zone(X=5), "is given twice"),
        (zone(y=None), "zones[0]: needs a position"),
        (zone(id=" "), "id is missing"),
        (zone(id="\ud800"), "id must be text or a number"),
        (document(buildings=[SQUARE[:2]]), "buildings[0]: an outline must be a list of at least 3"),
        (document(buildings=[SQUARE, [*SQUARE, [1]]]), "buildings[1]: a corner must be [x, y]"),
        (document(buildings=[[*SQUARE, [1, float("inf")]]]), "a corner must be finite"),
    ],
)
def test_faults_are_named(source, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load_network(source)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("[]", "must be an object"),
        ('{"gnbs": [],\n}', "line 2, column 1: not valid JSON: remove the comma"),
        ('// sites\n{"gnbs": []}', "JSON has no comments"),
        ("{'gnbs': []}", "double quotes"),
        ('{"gnbs": [{"x": 1,5}]}', "write decimals with a point"),
        ('{"gnbs": "data\\sites.csv"}', "in a file's name"),
        ('{"gnbs": [{"x": 1', "cut short"),
        ("id,x,y", "a network names its tables"),
        ("<net/>", "this is XML"),
        ('{"gnbs": [], "gnbs": [1]}', "'gnbs' is given twice"),
        ('{"format": ' + "9" * 5000 + "}", "thousands of digits"),
    ],
    ids=lambda value: value[:20],
)
def test_broken_json_is_explained(tmp_path, text, message):
    with pytest.raises(InputError, match=f"broken.json.*{re.escape(message)}"):
        load_network(written(tmp_path, "broken.json", text))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (document(author="me"), "ignored the key 'author'"),
        (zone(count=4), "name it 'vehicles'"),
        (document(gnbs=[{"id": "g", "x": 0, "y": 0, "tx_power_dbm": 20}]), "is only a note"),
    ],
)
def test_notes_that_look_like_settings_get_a_warning(source, message):
    with pytest.warns(CrabWarning, match=message):
        network = load_network(source)
    assert (network.radio.tx_power_dbm, plain(network.vehicles)) == (33, [1])


def test_named_files_are_relative_to_the_network_file(tmp_path):
    (tmp_path / "data").mkdir()
    named = [
        written(tmp_path, "data/sites.csv", "id,x,y,panels_deg\ng0,0,0,0 120 240\ng1,9,9,\n"),
        written(tmp_path, "zones.csv.gz", gzip.compress(b"id,x,y\nz0,100,0\n")),
        written(tmp_path, "b.geojson", json.dumps({"type": "Polygon", "coordinates": [SQUARE]})),
        written(tmp_path, "paths.csv", f"{','.join(PATH)}\ng0,z0,-100,5,185\n"),
    ]
    source = {"gnbs": "data\\sites.csv", "zones": "zones.csv.gz", "buildings": "b.geojson"}
    path = written(tmp_path, "n.json", json.dumps(source | {"channel": {"paths": "paths.csv"}}))
    gnbs = [{"id": "g0", "x": 0, "y": 0, "panels_deg": [0, 120, 240]}, {"id": "g1", "x": 9, "y": 9}]
    inline = document(gnbs=gnbs, buildings=[SQUARE], channel={"model": "paths", "paths": [PATH]})
    network = load_network(path)
    assert plain(network) == plain(load_network(inline))
    assert network.sources == tuple(map(str, [path, *named]))


def test_a_misnamed_file_suggests_its_neighbour(tmp_path):
    written(tmp_path, "sites.csv", "id,x,y\ng0,0,0\n")
    with pytest.raises(InputError, match=r"did you mean 'sites\.csv'"):
        load_network(document(gnbs=tmp_path / "site.csv"))


def test_the_encoding_of_tables_can_be_named(tmp_path):
    sites = written(tmp_path, "sites.csv", "id;x;y\nВокзал;0;0\n".encode("cp1251"))
    assert load_network(document(gnbs=sites, encoding="cp1251")).gnb_ids == ("Вокзал",)
    with pytest.raises(InputError, match="'klingon' is not a known encoding"):
        load_network(document(gnbs=sites, encoding="klingon"))


def test_the_examples_in_the_docs_load():
    page = (ROOT / "docs" / "formats.md").read_text(encoding="utf-8")
    network, plan, schedule = map(json.loads, re.findall(r"```json\n(.*?)```", page, re.DOTALL))
    assert load_schedule(schedule).attachment["taxi"] == "square"
    assert evaluate(load_network(network), load_plan(plan)).coverage == 1
    for name in RadioSettings.model_fields:
        assert f"`{name}`" in page
    district = load_network(ROOT / "examples" / "spreadsheets" / "network.json")
    assert (len(district.gnb_ids), district.vehicles.sum()) == (5, 70)


def test_networks_that_only_deserve_a_warning_from_solve_load():
    twins = [{"id": name, "x": 100, "y": 0} for name in "ab"]
    assert load_network(document(gnbs=twins)).gnb_ids == ("a", "b")
    assert load_network(document(zones=[])).zone_xy.shape == (0, 2)
    assert plain(load_network(zone(vehicles=0)).vehicles) == [0]


def test_remarks_neither_act_nor_pass_for_slips(tmp_path):
    remarks = {
        "_zones": "last year's",
        "_comment_buildings": "none yet",
        "channel_notes": "to do",
        "radio": {"_max_beams": 1},
        "channel": {"_paths": "rays.csv"},
    }
    text = json.dumps(document(**remarks)).replace("{", '{"//": "one", "//": "two", ', 1)
    assert plain(load_network(written(tmp_path, "n.json", text))) == plain(load_network(document()))


def test_a_fraction_for_a_count_is_refused_in_one_sentence():
    with pytest.raises(InputError, match=r"radio\.max_beams must be a valid integer, not 2\.5"):
        load_network(document(radio={"max_beams": 2.5}))
