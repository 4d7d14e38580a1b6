"""A user's planner goes through the same door as ours."""

import functools
import sys

import numpy as np
import pytest

import crabpgm
from crabpgm import Beam, InfeasiblePlanError, InputError, Plan, evaluate, generate_city, solve
from crabpgm.planning.registry import find_method
from tests.planning.methods import EVERY_METHOD

CITY = generate_city(size=3)


def eastward(network, context, width=15):
    return {gnb: [Beam(0, width)] for gnb in network.gnb_ids}


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Writes `mine.py` where imports find it."""
    monkeypatch.syspath_prepend(tmp_path)
    yield (tmp_path / "mine.py").write_text
    sys.modules.pop("mine", None)


def test_beams_come_back_as_a_scored_plan_that_can_be_stored(tmp_path):
    plan = solve(CITY, eastward, width=10, fairness=0.5)
    assert (plan.method, plan.settings["width"]) == ("eastward", 10)
    assert plan.metrics == evaluate(CITY, eastward(CITY, None, 10), fairness=0.5)
    crabpgm.save_plan(plan, tmp_path / "plan.json")
    assert crabpgm.load_plan(tmp_path / "plan.json") == plan


def test_the_context_holds_what_the_caller_gave():
    told, start = [], solve(CITY, eastward)
    given = {"seed": 3, "fairness": 0.4, "time_limit_s": 9, "horizon_s": 2, "position_error_m": 1}
    plan = solve(CITY, lambda network, context: told.append(context) or {}, start=start, **given)
    assert told == [crabpgm.Context(previous=start, **given)]
    assert plan.beams == dict.fromkeys(CITY.gnb_ids, ())


def test_any_callable_and_any_pairs_will_do():
    class Stateful:
        def __call__(self, network, context):
            return {gnb: np.array([[360, 15]]) for gnb in network.gnb_ids}

    def wrapping(network, context):
        return Plan(beams=eastward(network, context), method="other", metrics="stale")

    expected = solve(CITY, eastward)
    for planner in (Stateful(), wrapping, functools.partial(eastward, width=15), expected):
        plan = solve(CITY, planner)
        assert (plan.beams, plan.metrics) == (expected.beams, expected.metrics)


@pytest.mark.parametrize("name", EVERY_METHOD)
def test_our_methods_are_planners(name):
    planner = find_method(name).planner
    assert isinstance(planner, crabpgm.Planner)
    assert planner(CITY, crabpgm.Context(seed=2)).beams == solve(CITY, name, seed=2).beams


@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        ({"g1": [(0, 10), (5, 10)]}, InfeasiblePlanError, "gNB 'g1'.*overlap"),
        ({"g1": [(0, 7)]}, InfeasiblePlanError, "gNB 'g1'.*width"),
        ({"g1": [(90 * n / 2, 15) for n in range(5)]}, InfeasiblePlanError, "'g1'.*max_beams"),
        ({"G1": [(0, 15)]}, InfeasiblePlanError, "gNB 'G1'.*not in the network"),
        ({"g1": Beam(0, 15)}, InputError, "gNB 'g1'"),
        ({"g1": [(float("nan"), 15)]}, InputError, "gNB 'g1'"),
        (None, InputError, "returned None"),
        ([Beam(0, 15)], InputError, "returned a list"),
    ],
)
def test_a_wrong_answer_names_the_planner_the_gnb_and_the_rule(answer, error, message):
    def mine(network, context):
        return answer

    with pytest.raises(error, match=f"planner mine.*{message}"):
        solve(CITY, mine)


def test_a_wrong_signature_or_option_is_refused():
    with pytest.raises(InputError, match="must take two arguments"):
        solve(CITY, lambda network: {})
    with pytest.raises(InputError, match="eastward has no option 'widht'; did you mean 'width'"):
        solve(CITY, eastward, widht=5)


def test_a_planner_by_name_takes_its_options_from_text(module):
    module("def east(network, context, width=15):\n    return {'g0': [(0, width)]}\n")
    plan = solve(CITY, "mine:east", width="5")
    assert (plan.method, plan.beams["g0"]) == ("mine:east", ((0, 5),))


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("mine:brokn", "mine has no 'brokn'; did you mean 'broken'"),
        ("mine:broken", r"ZeroDivisionError at .*mine\.py, line 3"),
        ("mine:NUMBER", "not a function"),
        ("mine.py:broken", "package.module:function"),
        ("no_such_module:broken", "No module named"),
    ],
)
def test_a_planner_by_name_fails_in_one_line(module, reference, message):
    module("NUMBER = 1\ndef broken(network, context):\n    return 1 / 0\n")
    with pytest.raises(InputError, match=message):
        solve(CITY, reference)


def test_a_planner_cannot_change_the_callers_network_or_plan():
    def careless(network, context):
        network.zone_xy[:] += 5
        context.previous.beams.clear()
        return {}

    network = crabpgm.Network.from_tables([[0, 0]], [[50, 0]])
    start = crabpgm.Plan(beams={"g0": (crabpgm.Beam(0, 5),)})
    solve(network, careless, start=start)
    assert (network.zone_xy.tolist(), list(start.beams)) == ([[50, 0]], ["g0"])


def test_a_planners_options_may_be_infinite_none_or_unlisted():
    def planner(network, context, reach=1.0, scale=2, count: int | None = None, **others):
        seen.append((reach, scale, count, others))
        return {}

    seen, network = [], crabpgm.Network.from_tables([[0, 0]], [[50, 0]])
    solve(network, planner, reach=float("inf"), scale=None, count="3", colour="red")
    assert seen == [(float("inf"), None, 3, {"colour": "red"})]
    with pytest.raises(crabpgm.InputError, match="'copy' is taken"):
        solve(network, lambda network, context, copy=1: {})
