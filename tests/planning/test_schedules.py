"""`Schedule`, its rules and its files, and `schedule` with a user's own function."""

import csv
import json

import jsonschema
import pytest

import crabpgm
from crabpgm import (
    CrabWarning,
    InfeasiblePlanError,
    InputError,
    Network,
    OutputError,
    Schedule,
    evaluate,
    load_schedule,
    save_schedule,
    schedule,
)
from crabpgm.formats.outputs.schedule_files import load_plan_or_schedule
from crabpgm.formats.outputs.schemas import schedule_schema

NETWORK = Network.from_tables([[0, 0], [200, 0]], [[50, 0], [0, 50], [150, 9], [9, 90], [70, 70]])


def round_robin(network, context, per_slot=1):
    zones = network.zone_ids * per_slot * context.slots
    return [{"g0": zones[at * per_slot : (at + 1) * per_slot]} for at in range(context.slots)]


def rows(path):
    return list(csv.reader(path.read_text("utf-8-sig").splitlines()))


@pytest.mark.parametrize(
    ("changes", "slots", "message"),
    [
        (
            {},
            [{}, {"g1": NETWORK.zone_ids}],
            "slot 1, gNB 'g1': serves 5 zones, and max_beams is 4",
        ),
        ({"gnb_array": 25}, [{"g0": ["z0", "z1"]}], "slot 0, gNB 'g0': .* can form only 1 of"),
        ({}, [{"g0": ["z0", "z0"]}], "slot 0, gNB 'g0': zone 'z0' is listed twice"),
        ({}, [{"g0": ["z0"], "g1": ["z0"]}], "slot 0, gNB 'g1': .* only one gNB"),
        ({}, [{"g0": ["z0"]}, {}, {"g1": ["z0"]}], "slot 2, gNB 'g1': .* by gNB 'g0' in slot 0"),
        ({}, [{"G1": ["z0"]}], "slot 0: gNB 'G1' is not in the network; did you mean 'g1'"),
    ],
)
def test_an_infeasible_schedule_names_the_slot_the_gnb_and_the_rule(changes, slots, message):
    with pytest.raises(InfeasiblePlanError, match=message):
        evaluate(NETWORK.with_settings(**changes), Schedule(slots))


@pytest.mark.parametrize(
    ("slots", "message"),
    [
        ([], "one or more slots"),
        ({"g0": ["z0"]}, "one or more slots"),
        ([["z0"]], "slot 0 must map gNB ids"),
        ([{}, {"g0": "z0"}], "slot 1, gNB 'g0': the zones must be a list of ids"),
        ([{"g0": [["z0"]]}], "list of ids"),
        ([{}] * 10_001, "the limit is 10,000"),
    ],
)
def test_malformed_slots_are_refused(slots, message):
    with pytest.raises(InputError, match=message):
        Schedule(slots)
    with pytest.raises(InputError, match=f"schedule: .*{message}"):
        load_schedule({"slots": slots})


def test_comp_is_refused_by_name():
    network = NETWORK.with_settings(comp_gnbs=2)
    with pytest.raises(InputError, match=r"CoMP: radio\.comp_gnbs is 2"):
        evaluate(network, [{"g0": ["z0"]}])
    with pytest.raises(InputError, match="CoMP"):
        schedule(network, round_robin)


def test_a_zone_that_has_left_gets_no_beam_and_takes_no_power():
    network = NETWORK.with_settings(rate="shannon")
    with pytest.warns(CrabWarning, match="lacks 1 of the schedule's 2 zones, such as 'gone'"):
        assert evaluate(network, [{"g0": ["gone", "z0"]}]) == evaluate(network, [{"g0": ["z0"]}])


def test_a_users_function_makes_a_schedule():
    made = schedule(NETWORK, round_robin, slots=5, per_slot=2, fairness=0.3)
    assert made.to_dict()["slots"][:2] == [{"g0": ["z0", "z1"]}, {"g0": ["z2", "z3"]}]
    assert (made.method, len(made.slots), made.settings["per_slot"]) == ("round_robin", 5, 2)
    assert made.attachment == dict.fromkeys(NETWORK.zone_ids, "g0")
    assert made.metrics == evaluate(NETWORK, made, fairness=0.3)
    assert schedule(NETWORK, lambda _, context: context.previous, start=made).slots == made.slots
    assert schedule(NETWORK, made).slots == made.slots


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ([], "slots must be a list of one or more slots"),
        ([{"g0": ["z0"]}, None], "slot 1 must map gNB ids to lists of zone ids"),
        ({"g0": ["z0"]}, "put even a single slot in a list"),
    ],
)
def test_a_functions_malformed_schedule_is_explained(answer, message):
    with pytest.raises(InputError, match=f"planner lambda.*{message}"):
        schedule(NETWORK, lambda network, context: answer)


def test_a_function_may_keep_its_last_schedule_after_a_zone_has_left():
    last = Schedule([{"g0": ["gone", "z0"]}])
    assert schedule(NETWORK, lambda _, context: context.previous, start=last).slots == last.slots


def test_a_function_with_its_own_slots_argument_is_given_it():
    def idle(network, context, slots):
        return [{}] * slots

    assert [len(schedule(NETWORK, idle, **given).slots) for given in ({}, {"slots": 7})] == [80, 7]


@pytest.mark.parametrize(
    ("run", "method", "message"),
    [
        (schedule, lambda *_: None, "returned None, not a Schedule"),
        (schedule, lambda *_: [{"g0": ["z9"]}], "planner lambda: zone 'z9' is not in the network"),
        (
            schedule,
            lambda *_: {"g0": [(0, 5)]},
            "makes a plan, not a schedule; use `crabpgm solve`",
        ),
        (schedule, "dbscan", "dbscan makes a plan, not a schedule"),
        (schedule, "cordinated", "did you mean 'coordinated'"),
        (crabpgm.solve, round_robin, "makes a schedule, not a plan; use `crabpgm schedule`"),
    ],
)
def test_the_wrong_kind_of_method_is_pointed_elsewhere(run, method, message):
    with pytest.raises(InputError, match=message):
        run(NETWORK, method)


def test_a_saved_schedule_is_valid_and_opens_whole(tmp_path):
    made = schedule(NETWORK, round_robin, slots=3, per_slot=2)
    save_schedule(made, tmp_path / "cycle.json")
    jsonschema.validate(json.loads((tmp_path / "cycle.json").read_bytes()), schedule_schema())
    again = load_schedule(tmp_path / "cycle.json")
    assert (again, again.to_dict()) == (made, made.to_dict())
    with pytest.raises(InputError, match="this is a schedule, not a plan"):
        crabpgm.load_plan(tmp_path / "cycle.json")
    with pytest.raises(InputError, match="this is a schedule, not a network"):
        crabpgm.load_network(tmp_path / "cycle.json")
    with pytest.raises(InputError, match="format 4 is newer"):
        load_schedule(made.to_dict() | {"format": 4})
    assert load_schedule({"slots": [{" 1": [7]}]}).attachment == {"7": "1"}


def test_the_tables_list_the_slots_and_the_attachment(tmp_path):
    cycle = Schedule([{"g0": ["a", "=b"]}, {"g0": ["a"], "g1": ["c"]}])
    save_schedule(cycle, tmp_path / "slots.csv", attachment=tmp_path / "attachment.csv")
    slots = ["slot gnb zone", "0 g0 a", "0 g0 '=b", "1 g0 a", "1 g1 c"]
    assert rows(tmp_path / "slots.csv") == [row.split() for row in slots]
    attachment = ["zone gnb slots", "a g0 2", "'=b g0 1", "c g1 1"]
    assert rows(tmp_path / "attachment.csv") == [row.split() for row in attachment]
    with pytest.raises(InputError, match=r"only exports; read its \.json file"):
        load_plan_or_schedule(tmp_path / "slots.csv")
    with pytest.raises(OutputError, match=r"\.json or \.csv"):
        save_schedule(cycle, tmp_path / "cycle.geojson")
