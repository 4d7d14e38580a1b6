"""Changing a network's settings, and what plans record of them."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import crabpgm
from crabpgm import CrabWarning, InputError, Network, evaluate, load_network, save_network, solve
from tests.radio.layouts import scatter

NETWORK = Network.from_tables([[0, 0]], [[50, 0], [51, 1], [52, 2]], radio={"range_m": 300})


def eastward(network, context):
    return {"g0": [(0, 5)]}


def test_a_copy_has_the_changes_and_keeps_the_rest():
    changed = NETWORK.with_settings(
        max_beams=2, model="3gpp", seed=4, beamwidths_deg=np.array([5, 9])
    )
    assert (changed.radio.max_beams, changed.radio.range_m) == (2, 300)
    assert (changed.channel.model, changed.channel.seed) == ("3gpp", 4)
    assert (changed.radio.beamwidths_deg, NETWORK.radio.max_beams) == ((5, 9), 4)


def test_values_may_be_text_and_a_floor_can_be_taken_off():
    typed = {"radio.sidelobe_floor_db": "25", "Beamwidths-Deg": "5,10", "channel": "3GPP"}
    changed = NETWORK.with_settings(**typed)
    assert (changed.radio.sidelobe_floor_db, changed.radio.beamwidths_deg) == (25, (5, 10))
    for nothing in (None, "none"):
        assert changed.with_settings(sidelobe_floor_db=nothing).radio.sidelobe_floor == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_beam": 2}, "unknown setting 'max_beam'; did you mean 'max_beams'"),
        ({"modle": "3gpp"}, "did you mean 'model'"),
        ({"max_beams": 0}, "max_beams must be greater than or equal to 1"),
        ({"tracking_overhead": 1}, "tracking_overhead must be less than 1"),
        ({"gnb_array": 8}, "too narrow for the array"),
        ({"model": "paths"}, "needs paths"),
    ],
)
def test_a_wrong_change_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        NETWORK.with_settings(**changes)


def test_given_paths_do_not_follow_the_carrier_and_go_with_their_channel():
    traced = scatter(0, "paths")
    with pytest.warns(CrabWarning, match="does not change the gains of given paths"):
        traced.with_settings(carrier_ghz=28)
    assert traced.with_settings(model="direct").paths is None


@pytest.mark.parametrize("name", ["max_beams", "max_beam"])
def test_an_option_that_is_a_setting_points_to_set(name):
    with pytest.raises(InputError, match="--set max_beams=2"):
        solve(NETWORK, "dbscan", **{name: 2})


def test_evaluate_warns_only_of_recorded_settings_that_differ_and_matter():
    plan = crabpgm.load_plan(solve(NETWORK.with_settings(max_beams=2), eastward).to_dict())
    message = "made with max_beams=2, sidelobe_floor_db=none, and is scored with max_beams=4, "
    with pytest.warns(CrabWarning, match=message + "sidelobe_floor_db=25$"):
        evaluate(NETWORK.with_settings(sidelobe_floor_db=25), plan)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        evaluate(NETWORK.with_settings(**plan.network_settings), plan)
        evaluate(NETWORK.with_settings(max_beams=2, seed=9, tracking_overhead=0.1), plan)
        evaluate(NETWORK.with_settings(max_beams=2, beamwidths_deg=[15, 10, 5]), plan)
        evaluate(NETWORK, replace(plan, network_settings=None))


def test_a_method_that_ignores_demands_or_weights_warns():
    network = replace(NETWORK, demand_mbps=[10, None, None], utility_weight=[1, 2, 1])
    with pytest.warns(CrabWarning, match="dbscan does not plan .* demand_mbps or utility_weight"):
        solve(network, "dbscan")


@pytest.mark.parametrize(
    ("network", "number"),
    [
        (replace(NETWORK, demand_mbps=[None] * 3, utility_weight=[1] * 3), 1),
        (NETWORK.with_settings(geometry="3d"), 2),
        (NETWORK.with_settings(rate="cqi-256"), 3),
        (NETWORK.with_settings(sidelobe_floor_db=25), 3),
        (NETWORK.with_settings(tracking_overhead=0.1), 3),
        (replace(NETWORK, demand_mbps=[10, None, 30]), 3),
        (replace(NETWORK, utility_weight=[1, 4, 1]), 3),
    ],
)
def test_a_network_is_saved_whole_in_the_oldest_format_that_holds_it(network, number, tmp_path):
    save_network(network, tmp_path / "network.json")
    assert f'"format": {number},' in (tmp_path / "network.json").read_text()
    again = load_network(tmp_path / "network.json")
    assert again.radio == network.radio
    assert again.zone_demands_mbps.tolist() == network.zone_demands_mbps.tolist()
    assert again.zone_weights.tolist() == network.zone_weights.tolist()


@pytest.mark.parametrize("header", ["priority", "Min rate (Mbps)", "demand", "utility_wieght"])
def test_a_column_that_looks_like_a_need_gets_a_hint(header, tmp_path):
    (tmp_path / "zones.csv").write_text(f"id,x,y,{header}\nbus,50,0,3\n")
    for zones in (tmp_path / "zones.csv", [{"id": "bus", "x": 50, "y": 0, header: 3}]):
        with pytest.warns(CrabWarning, match="ignored .* priority is 'utility_weight'"):
            load_network({"gnbs": [{"id": "g0", "x": 0, "y": 0}], "zones": zones})


def test_grouping_keeps_vehicles_of_different_needs_apart():
    grouped = replace(NETWORK, demand_mbps=[10, None, 10], utility_weight=[2, 1, 2]).grouped(10)
    columns = grouped.vehicles, grouped.demand_mbps, grouped.utility_weight
    assert np.column_stack(columns).tolist() == [[2, 10, 2], [1, np.inf, 1]]


@pytest.mark.parametrize("name", ["demand_mbps", "utility_weight"])
def test_needs_must_be_positive(name):
    with pytest.raises(InputError, match=f"{name} of zone 'z1' is not positive"):
        replace(NETWORK, **{name: [1, -1, 1]})


def test_results_print_with_few_digits_and_as_escaped_tables():
    plan = replace(solve(NETWORK, eastward), method="<b>")
    assert repr(plan).endswith("2.11 Gb/s, coverage 100.0%, utility 4.08>")
    assert "total_rate_gbps=2.1117, coverage=1.0" in repr(plan.metrics)
    assert "Plan by &lt;b&gt;" in plan._repr_html_()
    assert "703.9 Mb/s" in plan.metrics._repr_html_()
    assert "range_m" in NETWORK._repr_html_()
    assert "max_beams" not in NETWORK._repr_html_()
