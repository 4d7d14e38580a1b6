"""Sweeps: the grid, the intervals, traffic draws, paired comparisons and resuming."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import crabpgm
from crabpgm import InputError
from crabpgm.experiments import fingerprints
from crabpgm.experiments import sweep as sweeping
from crabpgm.experiments.draws import warn_if_correlated, window_starts
from crabpgm.experiments.estimates import choose_pairs, compare, estimate, estimates
from crabpgm.experiments.grid import GridPoint, build_grid, repeat_for_draws
from crabpgm.experiments.sweep import RunOutcome
from crabpgm.formats.outputs.sweep_files import RunFiles
from crabpgm.plots.varied import results_against
from crabpgm.radio.buildings import Buildings
from crabpgm.radio.settings import ChannelSettings, RadioSettings
from crabpgm.simulation.settings import parse_settings
from tests.experiments.sweeps import RUNS, serial_home
from tests.simulation.scenes import TOWN, frame, read_csv, trace_of


def test_thresholds_cross_only_with_the_criteria_and_methods_that_use_them():
    base = parse_settings(methods="crab,dbscan", options={"eps_m": 5})
    runs = build_grid(base, [4, 4], ["coverage", "los+distance", "los"], [0.1, 0.2], [300])
    assert [run.point for run in runs] == [
        GridPoint("crab", "coverage", 0.1),
        GridPoint("crab", "coverage", 0.2),
        GridPoint("crab", "distance+los", None, 300),
        GridPoint("crab", "los"),
        GridPoint("dbscan"),
    ]
    assert runs[2].settings.options == {"criteria": "distance,los", "distance_m": 300}
    assert (runs[-1].settings.options, runs[-1].settings.seed) == ({"eps_m": 5}, 4)


@pytest.mark.parametrize(
    ("base", "axes", "message"),
    [
        ({}, {"criteria": ["cover"]}, "criteria"),
        ({}, {"overlaps": [1.5]}, "overlap"),
        ({}, {"criteria": ["los"], "distances_m": [100]}, "not among the criteria"),
        ({}, {"seeds": []}, "at least one"),
        ({}, {"seeds": range(10**6)}, "limit"),
        ({}, {"vary": {"max_beams": []}}, "at least one value"),
        ({}, {"vary": {"max_beems": [2]}}, "did you mean 'max_beams'"),
        ({"channel": "3gpp"}, {"vary": {"model": ["direct"]}}, "both choose"),
        ({"methods": "dbscan"}, {"overlaps": [0.1]}, "criteria to sweep"),
        ({"options": {"crab.overlap": 0.3}}, {}, "axis"),
    ],
)
def test_a_wrong_grid_is_refused(base, axes, message):
    with pytest.raises(InputError, match=message):
        build_grid(parse_settings(**base), **({"seeds": [0]} | axes))


def test_intervals_are_students():
    values = [3.0, 4.5, 4.0, 6.0, 2.5]
    expected = stats.t.interval(0.95, 4, np.mean(values), stats.sem(values))
    assert estimate(values) == pytest.approx((5, 4.0, *expected))
    assert estimate([3.0]) == (1, 3.0, None, None)


@pytest.fixture
def simulated(tmp_path):
    """Sweeps into one store, and says how many runs were not found in it."""

    def count(network=None, trace=None, seeds=(0, 1), **changes):
        done = []

        def executor(_work, _scenario, jobs):
            done.extend(jobs)
            yield from ((key, RunOutcome({"data_gbit": 1.0})) for key in jobs)

        runs = build_grid(parse_settings(**({"methods": "cawbm"} | changes)), seeds)
        scenario = network or TOWN.network(), [trace or TOWN.trace(2)]
        sweeping.sweep(*scenario, runs, RunFiles(tmp_path), executor)
        return len(done)

    return count


def test_only_missing_and_damaged_runs_are_repeated(simulated, tmp_path):
    assert [simulated(), simulated(), simulated(seeds=range(5))] == [2, 0, 3]
    first, second, third, *_ = tmp_path.iterdir()
    first.write_text(first.read_text()[:-20])
    second.write_text(third.read_text())
    assert simulated(seeds=range(5)) == 2


def test_any_change_that_could_alter_a_result_repeats_every_run(simulated, monkeypatch):
    town, (first, last) = TOWN.network(), TOWN.trace(2)
    networks = [
        {"gnb_xy": town.gnb_xy + 1e-6},
        {"gnb_ids": town.gnb_ids[::-1]},
        {"buildings": Buildings()},
        {"panels_deg": ((0.0,),) * len(town.gnb_ids)},
        {"radio": RadioSettings(tx_power_dbm=30)},
        {"channel": ChannelSettings(seed=9)},
        {"demand_mbps": np.full(len(town.zone_ids), 50.0)},
    ]
    frames = [
        {"xy": last.xy + 1e-6},
        {"time_s": 2},
        {"ids": last.ids[::-1]},
        {"velocity_mps": None},
    ]
    changes = [
        {},
        *({"network": replace(town, **change)} for change in networks),
        *({"trace": trace_of(first, last._replace(**change))} for change in frames),
        *({name: 0.5} for name in ("start_s", "duration_s", "period_s", "step_s", "memory_s")),
        *({"zone_size_m": 5}, {"fairness": 0}, {"channel": "3gpp"}, {"methods": "dbscan"}),
        {"options": {"beams": 2}},
        {"trace": replace(TOWN.trace(2), utility_weight={"v1": 4})},
    ]
    assert [simulated(**change) for change in changes] == [2] * len(changes)
    monkeypatch.setattr(fingerprints, "__version__", "99")
    assert simulated() == 2


@pytest.mark.slow
def test_the_table_holds_the_means_of_plain_simulations(tmp_path):
    home = serial_home(tmp_path)
    network, trace = crabpgm.load_network(home / "town.json"), crabpgm.load_trace(home / "town.csv")
    given = {"methods": "crab", "channel": "3gpp", "step_s": 0.1, "options": {"overlap": 0.9}}
    results = [crabpgm.simulate(network, trace, seed=seed, **given) for seed in range(3)]
    expected = estimate([result.methods["crab"].metrics["data_gbit"] for result in results])
    rows = read_csv(home / "serial" / "sweep.csv")
    (row,) = (row for row in rows if (row["overlap"], row["metric"]) == ("0.9", "data_gbit"))
    assert [float(row[name]) for name in expected._fields] == pytest.approx(expected)
    assert len(read_csv(home / "serial" / "runs.csv")) == RUNS
    assert len(list((home / "serial" / "figures").glob("*.png"))) == 2


def test_a_varied_option_reaches_only_the_methods_that_have_it():
    vary = {"cawbm.min_snr_db": ["40", "55"], "period_s": [1, 2]}
    runs = build_grid(parse_settings("cawbm,dbscan"), [0], vary=vary)
    found = [(r.settings.options.get("min_snr_db"), r.settings.period_s) for r in runs]
    assert found == [("40", 1), ("40", 2), ("55", 1), ("55", 2), (None, 1), (None, 2)]
    pairs = choose_pairs(runs, against="dbscan")
    assert len(pairs) == 4
    assert all(point.varied[-1] == baseline.varied[-1] for point, baseline in pairs)


def test_a_varied_radio_setting_changes_the_network_and_is_charted(tmp_path):
    town, vary = TOWN.network(), {"max_beams": ["4", "1"], "beamwidths_deg": ["5+15"]}
    runs = build_grid(parse_settings("cawbm", step_s=1), [0], vary=vary)
    outcomes = sweeping.sweep(town, [TOWN.trace(1)], runs, RunFiles(tmp_path))
    networks = [town.with_settings(max_beams=n, beamwidths_deg=[5, 15]) for n in (1, 4)]
    alone = [crabpgm.simulate(each, TOWN.trace(1), methods="cawbm", step_s=1) for each in networks]
    expected = [each.methods["cawbm"].metrics["data_gbit"] for each in alone]
    x, y = results_against(estimates(runs, outcomes), "max_beams").axes[0].lines[0].get_data()
    assert (list(x), list(y)) == ([1, 4], expected)
    assert expected[0] < expected[1]


def test_gains_are_paired_by_draw_and_seeds_of_one_draw_are_one_sample():
    runs = repeat_for_draws(build_grid(parse_settings("crab,cawbm"), [0, 1]), [None] * 4)
    coverage = {"crab": [0.31, 0.52, 0.71, 0.94], "cawbm": [0.3, 0.5, 0.7, 0.9]}
    outcomes = [RunOutcome({"coverage": coverage[run.point.method][run.draw]}) for run in runs]
    (found,) = compare(runs, outcomes, choose_pairs(runs)).values()
    expected = stats.ttest_rel(*coverage.values()).confidence_interval()
    assert found["coverage_gain"] == pytest.approx((4, 0.02, *expected))
    assert len({run.settings.seed for run in runs}) == 8


def test_stretches_lie_far_apart_and_must_fit():
    trace = trace_of(*(frame(600 + t, a=(t, 0)) for t in range(12)))
    settings = parse_settings("cawbm", duration_s=2)
    assert window_starts(trace, settings, 3) == [600, 605, 610]
    with pytest.raises(InputError, match="do not hold 7 separate stretches"):
        window_starts(trace, settings, 7)


@pytest.mark.filterwarnings("error")
def test_draws_with_the_same_vehicles_in_the_same_places_are_not_independent():
    first, second = TOWN.trace(2)
    warn_if_correlated([[first], list(TOWN.trace(1, draw=1))])
    with pytest.warns(crabpgm.CrabWarning, match="not independent"):
        warn_if_correlated([[first], [second]])


@pytest.mark.slow
def test_one_command_compares_curves_on_generated_draws(cli, tmp_path):
    cli("generate", "-oc.json", "--size=3", "--trace=t.csv", "--duration=1", "--draws=3")
    traces = [f"t-{draw}.csv" for draw in range(3)]
    options = "--methods=cawbm,dbscan", "--vary=cawbm.min_snr_db=40,55", "--step=1", "--workers=0"
    done = cli("sweep", "c.json", "--trace", *traces, *options, "-oout")
    assert done.returncode == 0, done.stderr
    runs = read_csv(tmp_path / "out" / "runs.csv")
    ours, theirs = (
        np.array([float(row["data_gbit"]) for row in runs if row["setting"] == setting])
        for setting in ("min_snr_db=55", "")
    )
    assert len(set(theirs)) == 3
    gains = {(r["setting"], r["metric"]): r for r in read_csv(tmp_path / "out" / "gains.csv")}
    row = gains["min_snr_db=55", "data_gain"]
    expected = stats.ttest_1samp(ours / theirs - 1, 0).confidence_interval()
    assert (float(row["ci_low"]), float(row["ci_high"])) == pytest.approx(expected)
    assert (tmp_path / "out" / "figures" / "data-against-coverage.png").exists()
