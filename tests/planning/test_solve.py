"""What every method promises, and what each adds."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

import crabpgm
from crabpgm import CrabWarning, InputError, TooLargeError, evaluate, generate_city, solve
from crabpgm.planning.planner import PlanningTask
from crabpgm.planning.registry import METHODS
from crabpgm.planning.search.annealing import AnnealingOptions, AnnealingRun
from crabpgm.planning.search.fusion import Fuser
from crabpgm.radio.scorer import Scorer
from tests.planning.methods import EVERY_METHOD
from tests.radio.layouts import FEATURES, TINY_CODEBOOK, best_utility, scatter, searched, seeds

pytestmark = pytest.mark.filterwarnings("ignore:.*(does not support CoMP|overran)")

SEARCHES = ("crab-plus", "anneal")
CITY = generate_city(size=5, seed=4)


def places(prefix, points):
    return [{"id": f"{prefix}{n}", "x": x, "y": y} for n, (x, y) in enumerate(points)]


def network_of(gnbs, zones, **radio):
    document = {"radio": radio, "gnbs": places("g", gnbs), "zones": places("z", zones)}
    return crabpgm.load_network(document)


@pytest.mark.parametrize("method", EVERY_METHOD)
@pytest.mark.parametrize("feature", searched(*FEATURES, "3gpp"))
@settings(max_examples=4)
@given(seed=seeds)
def test_every_plan_is_feasible_and_worth_what_it_says(method, feature, seed):
    rng = np.random.default_rng(seed)
    radio = {"max_beams": int(rng.integers(1, 8)), "gnb_array": int(rng.choice([20, 30, 64]))}
    radio["direction_step_deg"] = float(rng.choice([0.5, 1, 7]))
    network = scatter(seed, feature, gnbs=4, zones=30, **radio)
    plan = solve(network, method, seed=seed, fairness=0.3)
    assert evaluate(network, crabpgm.load_plan(plan.to_dict()), fairness=0.3) == plan.metrics
    assert plan.metrics.coverage > 0
    for name, marginal in plan.marginals.items():
        assert sum(probability for probability, _ in marginal) == pytest.approx(1)
        assert plan.beams[name] in [beams for _, beams in marginal]
        for _, beams in marginal:
            evaluate(network, {name: beams})


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_a_seed_gives_one_plan_at_any_thread_count(method, monkeypatch):
    plans = []
    for threads in "123":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        plans.append(solve(CITY, method, seed=7).to_dict())
    assert plans[0] == plans[1] == plans[2]


@pytest.mark.parametrize("method", EVERY_METHOD)
@pytest.mark.parametrize(
    ("gnbs", "zones", "doubt", "coverage"),
    [
        ([(0, 0), (90, 0)], [], "no vehicles", 0),
        ([(0, 0), (90, 0)], [(5000, 0)], "no vehicle is in range", 0),
        ([(0, 0), (0, 0)], [(100, 0)], "'g0' and 'g1' stand on one spot", 1),
        ([(200, 0)], [(200, 0)], "'z0' is on top of gNB 'g0'", 1),
    ],
)
def test_odd_networks_get_a_plan_and_a_warning(method, gnbs, zones, doubt, coverage):
    with pytest.warns(CrabWarning, match=doubt):
        plan = solve(network_of(gnbs, zones), method)
    assert plan.metrics.coverage == coverage
    assert any(plan.beams.values()) == bool(coverage)


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_a_lone_gnb_serves_and_an_idle_one_is_silent(method):
    with warnings.catch_warnings(action="error"):
        plan = solve(network_of([(0, 0), (9000, 0)], [(100, 0)]), method)
    assert (plan.metrics.coverage, len(plan.beams["g0"]), plan.beams["g1"]) == (1, 1, ())


@pytest.mark.parametrize("method", SEARCHES)
@pytest.mark.parametrize("seed", range(5))
def test_no_beam_is_left_on_for_nothing(method, seed):
    plan = solve(network_of([(50 * n, 0) for n in range(6)], [(100, 40)]), method, seed=seed)
    assert sum(map(len, plan.beams.values())) == 1


@pytest.mark.slow
def test_under_comp_the_search_does_better_than_ignoring_it():
    with_comp = replace(CITY, radio=CITY.radio.model_copy(update={"comp_gnbs": 2}))
    assert solve(with_comp).metrics.utility > 1.05 * evaluate(with_comp, solve(CITY).beams).utility


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 6))]
)
def test_crab_plus_finds_the_optimum_of_a_small_network(seed):
    network = scatter(seed, span_m=200, **TINY_CODEBOOK)
    assert solve(network).metrics.utility == pytest.approx(best_utility(network))


def test_crab_plus_adopts_max_products_answer():
    """Each gNB has the other's vehicle, and neither can take its own back alone."""
    network = network_of([(0, 0), (300, 0)], [(20, 60), (280, 60)], max_beams=1, tx_power_dbm=12)
    crossed = {"g0": [(12, 5)], "g1": [(168, 5)]}
    straight = {"g0": [(72, 5)], "g1": [(108, 5)]}
    scorer = Scorer(network)
    start, partner = (scorer.codebook.encode(beams) for beams in (crossed, straight))
    search = AnnealingRun(PlanningTask(scorer, start, 0.0), AnnealingOptions())

    def mixed(pairs):
        [chain] = search.chains(1)
        Fuser(search, np.array(pairs, np.int64).reshape(-1, 2), 2).fuse(chain, partner)
        return chain.utility

    alone = max(evaluate(network, crossed | {g: straight[g]}).utility for g in crossed)
    assert alone < evaluate(network, crossed).utility < evaluate(network, straight).utility
    assert mixed([]) == pytest.approx(evaluate(network, crossed).utility)
    assert mixed([(0, 1)]) == pytest.approx(evaluate(network, straight).utility)


def test_crab_plus_gains_from_its_edges():
    def mean(**options):
        plans = (solve(CITY, seed=seed, sweeps=12, rounds=6, **options) for seed in range(8))
        return np.mean([plan.metrics.utility for plan in plans])

    assert mean() > 1.002 * mean(overlap=1.0)


def test_crab_draws_from_the_marginals_of_the_compiled_model():
    network = scatter(5, **TINY_CODEBOOK)
    plan, mrf = solve(network, "crab"), crabpgm.compile_mrf(network)
    for name, expected in crabpgm.belief_propagation(mrf).marginals.items():
        found = {beams: probability for probability, beams in plan.marginals[name]}
        assert [found[state] for state in mrf.states(name)] == pytest.approx(expected, abs=1e-4)
    likeliest = solve(network, "crab", decision="most-probable")
    assert likeliest.beams == {name: ranks[0][1] for name, ranks in likeliest.marginals.items()}
    assert len({str(solve(network, "crab", seed=seed).beams) for seed in range(5)}) > 1


def test_crab_prunes_the_least_significant_edges_until_it_converges():
    network = scatter(0, gnbs=5, zones=40, span_m=500)
    inference = solve(network, "crab", max_iterations=2).inference
    graph = crabpgm.interaction_graph(network)
    significance = [graph.edges[edge]["significance"] for edge in inference.pruned_edges]
    assert inference.converged
    assert len(inference.edges) - len(significance) == 4
    assert significance == sorted(significance)


@pytest.mark.slow
def test_the_methods_rank_as_documented():
    utility = {method: solve(CITY, method).metrics.utility for method in METHODS}
    assert utility["crab-plus"] > 1.2 * max(utility["crab"], utility["dbscan"], utility["cawbm"])
    assert utility["crab-plus"] > 0.99 * solve(CITY, "anneal", sweeps=1000).metrics.utility


def test_fairness_trades_rate_for_coverage():
    greedy, fair = (solve(CITY, fairness=weight).metrics for weight in (0, 1))
    assert greedy.total_rate_gbps > fair.total_rate_gbps
    assert greedy.coverage < fair.coverage


@pytest.mark.parametrize("method", SEARCHES)
@pytest.mark.parametrize("feature", searched(*FEATURES))
def test_a_search_never_returns_less_than_its_start(method, feature):
    network = scatter(1, feature, gnbs=8, zones=80)
    start = solve(network, sweeps=400)
    again = solve(network, method, start=start, sweeps=1, heat=50)
    assert again.metrics.utility >= start.metrics.utility


@pytest.mark.parametrize("method", SEARCHES)
@pytest.mark.parametrize("time_limit_s", [1e-9, 0.1])
def test_any_time_limit_gives_a_useful_plan(method, time_limit_s):
    plan = solve(CITY, method, time_limit_s=time_limit_s)
    assert plan.metrics.utility > solve(CITY, "cawbm").metrics.utility


def test_with_no_time_to_mix_the_plan_still_has_its_marginals():
    plan = solve(CITY, time_limit_s=1e-9)
    assert plan.inference.rounds == 1
    assert {name: ranks[0][1] for name, ranks in plan.marginals.items()} == plan.beams


def test_planning_for_the_period_beats_planning_for_the_instant():
    def over_the_period(plan):
        moved = (CITY.zone_xy + CITY.velocity_mps * time_s for time_s in np.linspace(0, 1, 11))
        return np.mean([evaluate(replace(CITY, zone_xy=xy), plan).utility for xy in moved])

    assert over_the_period(solve(CITY, horizon_s=1)) > 1.02 * over_the_period(solve(CITY))


def test_dbscan_points_at_the_largest_clusters():
    queues = {(60, 0): 5, (0, 60): 4, (-60, 0): 3, (0, -60): 1}
    zones = [
        (x + n * x / 30, y + n * y / 30) for (x, y), size in queues.items() for n in range(size)
    ]
    plan = solve(network_of([(0, 0)], zones, max_beams=3), "dbscan")
    assert plan.beams["g0"] == ((0, 10), (90, 10), (180, 10))


def test_cawbm_never_covers_a_zone_twice():
    network = network_of([(0, 0), (120, 0)], [(50, 0), (52, 0), (120, 40)])
    beams = solve(network, "cawbm").beams
    assert [evaluate(network, {name: beams[name]}).coverage * 3 for name in beams] in (
        [2, 1],
        [0, 3],
    )
    assert sum(map(len, beams.values())) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "crabplus"}, "did you mean 'crab-plus'"),
        ({"overlab": 0.2}, "did you mean 'overlap'"),
        ({"method": "dbscan", "overlap": 0.2}, "dbscan has no option 'overlap'"),
        ({"fairness": float("nan")}, "fairness"),
        ({"seed": -1}, "seed"),
        ({"time_limit_s": 0}, "time_limit_s"),
        ({"start": "plan.json"}, "start must be a Plan"),
        ({"method": "crab", "start": crabpgm.Plan(beams={})}, "crab cannot start from a plan"),
    ],
)
def test_wrong_options_are_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        solve(CITY, **options)


@pytest.mark.parametrize("function", [solve, crabpgm.compile_mrf, crabpgm.interaction_graph])
def test_a_path_in_place_of_a_network_is_refused(function):
    with pytest.raises(InputError, match="load_network"):
        function("network.json")


def test_what_a_search_does_not_support_is_named():
    with pytest.warns(CrabWarning, match="cawbm does not support CoMP in its search"):
        solve(scatter(0, "comp"), "cawbm")
    moving = replace(scatter(0, "paths"), velocity_mps=np.ones((14, 2)))
    with pytest.raises(InputError, match="paths channel does not support a horizon"):
        solve(moving, horizon_s=1)


def test_a_tiny_direction_step_is_refused():
    with pytest.raises(TooLargeError, match="direction_step_deg"):
        solve(scatter(0, direction_step_deg=1e-7))


def test_quality_on_luxembourg(data_dir):
    network = crabpgm.load_network(data_dir / "luxembourg" / "centre.json")
    metrics, published = solve(network).metrics, solve(network, "crab")
    assert metrics.utility >= 945
    assert metrics.total_rate_gbps >= 390
    assert metrics.coverage >= 0.94
    assert solve(network, fairness=0).metrics.total_rate_gbps >= 427
    assert published.inference.converged
    assert published.metrics.total_rate_gbps >= 250


@pytest.mark.slow
@pytest.mark.parametrize(("geometry", "least"), [("planar", 256), ("3d", 273)])
def test_quality_on_munich(data_dir, geometry, least):
    network = crabpgm.load_network(data_dir / "munich" / "network.json")
    network = replace(
        network,
        radio=network.radio.model_copy(update={"geometry": geometry}),
        channel=network.channel.model_copy(update={"coherent": False}),
    )
    assert solve(network).metrics.utility >= least


@pytest.mark.slow
@pytest.mark.parametrize("method", EVERY_METHOD)
def test_in_three_dimensions_beams_tilt_and_the_tilt_is_stored(method, tmp_path):
    network = scatter(3, "3d", span_m=120)
    plan = solve(network, method)
    cqi = {name: [tuple(beam) for beam in beams] for name, beams in plan.beams.items()}
    assert plan.metrics.utility > evaluate(network, cqi).utility
    for name in ("plan.json", "plan.csv"):
        crabpgm.save_plan(plan, tmp_path / name)
        assert evaluate(network, crabpgm.load_plan(tmp_path / name)) == plan.metrics
    assert plan.to_dict()["format"] == 2


@pytest.mark.parametrize("method", SEARCHES)
def test_a_switch_cost_keeps_beams_that_are_not_worth_changing(method):
    start = solve(CITY, method)
    moved = replace(CITY, zone_xy=CITY.zone_xy + CITY.velocity_mps)

    def run(cost):
        plan = solve(moved, method, start=start, switch_cost=cost, seed=1)
        changes = sum(len(set(plan.beams[g]) - set(start.beams[g])) for g in CITY.gnb_ids)
        return changes, plan.metrics.utility

    (free, best), (few, good), (none, _) = map(run, (0, 0.3, 1000))
    assert none == 0 < few < 0.7 * free
    assert good - 0.3 * few > max(best - 0.3 * free, evaluate(moved, start).utility)


@pytest.mark.parametrize("method", ["crab-plus", "anneal", "dsa", "crab-distributed"])
def test_a_search_gives_its_one_beam_to_the_zone_with_the_higher_weight(method):
    network = network_of([(0, 0)], [(50, 0), (-50, 0)], max_beams=1)
    for weights, direction in (((3, 1), 0), ((1, 3), 180)):
        [beam] = solve(replace(network, utility_weight=weights), method).beams["g0"]
        assert abs((beam.direction_deg - direction + 180) % 360 - 180) <= beam.width_deg / 2


@pytest.mark.parametrize("method", ["crab-plus", "anneal", "dsa", "crab-distributed"])
@pytest.mark.parametrize("setting", [{"sidelobe_floor_db": 20}, {"rate": "cqi-256"}])
def test_a_plan_made_for_a_radio_setting_beats_one_made_without_it(method, setting):
    network, options = (
        CITY.with_settings(**setting),
        {} if method in SEARCHES else {"exchanges": 20},
    )
    unaware = evaluate(network, solve(CITY, method, **options).beams)
    assert solve(network, method, **options).metrics.utility > 1.005 * unaware.utility
