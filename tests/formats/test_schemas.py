import json

import jsonschema
import pytest

from crabpgm import InputError, load_network, load_plan, save_plan, solve
from crabpgm.formats.outputs.schemas import network_schema, plan_schema
from tests.conftest import ROOT
from tests.formats.samples import FROZEN, document


@pytest.mark.parametrize("kind", ["network", "plan", "schedule"])
@pytest.mark.slow
def test_the_published_schema_is_the_one_that_the_code_gives(cli, kind):
    schema = json.loads(cli("schema", kind).stdout)
    jsonschema.Draft202012Validator.check_schema(schema)
    published = json.loads((ROOT / "docs" / "schemas" / f"{kind}.json").read_bytes())
    assert schema == published, f"run: crabpgm schema {kind} > docs/schemas/{kind}.json"


@pytest.mark.parametrize(
    ("schema", "path"),
    [
        (network_schema, FROZEN / "network.json"),
        (network_schema, ROOT / "examples" / "network.json"),
        (network_schema, ROOT / "examples" / "spreadsheets" / "network.json"),
        (plan_schema, FROZEN / "plan.json"),
    ],
)
def test_good_files_are_valid(schema, path):
    assert not list(
        jsonschema.Draft202012Validator(schema()).iter_errors(json.loads(path.read_bytes()))
    )


@pytest.mark.slow
def test_a_solved_plan_is_valid_and_opens_whole(tmp_path):
    network = load_network(ROOT / "examples" / "spreadsheets" / "network.json")
    plan = solve(network, method="crab")
    save_plan(plan, tmp_path / "plan.json")
    jsonschema.validate(json.loads((tmp_path / "plan.json").read_bytes()), plan_schema())
    assert plan.marginals
    assert plan.crs == network.crs
    assert json.dumps(load_plan(tmp_path / "plan.json").to_dict()) == json.dumps(plan.to_dict())


@pytest.mark.parametrize(
    "source",
    [
        {"gnbs": document()["gnbs"]},
        document(format=4),
        document(gnbs=[]),
        document(raido={}),
        document(radio={"max_beam": 2}),
        document(radio={"max_beams": 0}),
        document(channel={"model": "ray"}),
        document(zones=[{"id": "z", "x": 1}]),
        document(zones=[{"id": "z", "x": 1, "y": 200, "vehicles": -1}]),
        document(buildings=[[[0, 0], [9, 9]]]),
    ],
)
def test_the_schema_and_the_reader_refuse_the_same_things(source):
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(source, network_schema())
    with pytest.raises(InputError):
        load_network(source)
