"""A program written against an earlier release still finds every name, argument and flag."""

import dataclasses
import json
import pickle
from pathlib import Path

import pytest

from crabpgm import Beam, evaluate, generate_city
from tests.promises import interface

RECORDS = sorted((Path(__file__).parent / "interfaces").glob("*.json"))


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def then(request):
    return json.loads(request.param.read_text("utf-8"))


def split(parameters):
    """(those that may be given by position, all that are named)."""
    stars = [at for at, text in enumerate(parameters) if text.startswith("*")]
    return parameters[: min(stars, default=None)], [text for text in parameters if text != "*"]


def test_every_call_still_binds_and_defaults_stand(then):
    now = interface.python_names()
    assert then["python_names"].keys() - now.keys() == set()
    for name, old in then["python_names"].items():
        if old is None:
            continue
        (old_places, old_all), (new_places, new_all) = split(old), split(now[name])
        for before, after in zip(old_places, new_places[: len(old_places)], strict=True):
            assert before in (after, after.partition("=")[0]), name
        optional = {text.partition("=")[0] for text in new_all}
        assert [text for text in old_all if text not in new_all and text not in optional] == []
        added = [text for text in new_all if text not in old_all and not text.startswith("*")]
        assert all("=" in text for text in added), name


@pytest.mark.parametrize("section", [interface.attributes, interface.bases, interface.options])
def test_nothing_is_gone(then, section):
    now = section()
    gone = {name: set(old) - set(now[name]) for name, old in then[section.__name__].items()}
    assert {name: lost for name, lost in gone.items() if lost} == {}


def test_every_command_line_still_parses(then):
    now = interface.commands()
    for name, old in then["commands"].items():
        places, flags = now[name]["arguments_required"], now[name]["flags"]
        assert sum(places) <= sum(old["arguments_required"]), name
        assert len(places) >= len(old["arguments_required"]), name
        for flag, kind in old["flags"].items():
            assert flags.get(flag) in ((kind, "value") if kind == "required" else (kind,)), flag
        required = {flag for flag, kind in flags.items() if kind == "required"}
        assert required <= {flag for flag, kind in old["flags"].items() if kind == "required"}


def test_a_beam_is_still_a_named_pair():
    beam = Beam(direction_deg=30, width_deg=5)
    direction, width = beam
    assert (direction, width) == beam == pickle.loads(pickle.dumps(beam))
    assert {beam: 1}[30, 5] == 1
    assert beam._replace(width_deg=10) == Beam._make([30, 10]) > beam
    assert beam._asdict() == dict(zip(Beam._fields, beam, strict=True))


def test_metrics_still_unpack_as_three():
    metrics = evaluate(generate_city(size=2), {})
    assert dataclasses.astuple(metrics) == tuple(metrics.to_dict().values()) == (0, 0, 0)
