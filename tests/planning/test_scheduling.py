"""The methods that make schedules, checked against brute force and against the scorer."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

import crabpgm
from crabpgm.planning.schedules import idle_table
from crabpgm.planning.scheduling.arrivals import admit
from crabpgm.planning.scheduling.ascent import SlotAscent
from crabpgm.planning.scheduling.interference import model_interference, usable_links
from crabpgm.radio.network import subnetwork
from crabpgm.radio.scorer import IDLE, Scorer
from tests.radio.layouts import scatter, seeds

FEATURES = ("plain", "panels", "paths", "powers", "3d", "3gpp", "3d paths panels")


@pytest.fixture(scope="module")
def city():
    return crabpgm.generate_city(size=4, buildings=False, seed=2)


def exact_search(network, seed, slots=6):
    """A search over each zone's strongest link, in whose model no interference is negligible."""
    scorer = Scorer(network)
    links = usable_links([scorer])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("crabpgm.planning.scheduling.interference._NEGLIGIBLE_SHARE", -1.0)
        model = model_interference([scorer], links.subset(links.rank_in_zone() == 0))
    rng = np.random.default_rng(seed)
    return scorer, SlotAscent(network, model, 0.1, idle_table(network, slots), rng)


def with_needs(network, seed):
    rng, zones = np.random.default_rng(seed), len(network.zone_ids)
    demand = np.where(rng.random(zones) < 0.5, np.inf, rng.uniform(20, 400, zones))
    return replace(network, demand_mbps=demand, utility_weight=rng.uniform(0.5, 4, zones))


def handovers(before, after):
    return sum(before.attachment.get(zone, gnb) != gnb for zone, gnb in after.attachment.items())


@pytest.mark.parametrize("feature", FEATURES)
@settings(max_examples=5)
@given(seed=seeds)
def test_the_search_keeps_the_rates_that_the_scorer_finds(feature, seed):
    radio = (
        {"sidelobe_floor_db": 25, "rate": "cqi-256", "tracking_overhead": 0.1} if seed % 2 else {}
    )
    network = scatter(seed, feature, **radio)
    scorer, search = exact_search(network, seed)
    for temperature in (0.3, 0.1, 0.0):
        search.improve(temperature)
        by_zone = np.bincount(search.model.links.zone, search.rates_mbps(), len(network.zone_ids))
        scored = scorer.rates_bps(search.slot_table()) * network.vehicles / 1e6
        assert by_zone == pytest.approx(scored, rel=1e-5)


def test_separate_regions_are_searched_apart_with_the_same_rates(monkeypatch):
    monkeypatch.setattr("crabpgm.planning.scheduling.interference._GNBS_PER_REGION", 2)
    network = scatter(1, gnbs=24, zones=150, span_m=1500, range_m=150)
    scorer, search = exact_search(network, 0)
    assert len(search.model.regions()) > 2
    for temperature in (0.2, 0.0, 0.0):
        search.improve(temperature)
    links = search.model.links
    scored = scorer.rates_bps(search.slot_table()) * network.vehicles / 1e6
    assert search.rates_mbps() == pytest.approx(scored[links.zone], rel=1e-5)
    assert (search.rates_mbps() > 0).mean() > 0.9


@settings(max_examples=8)
@given(seed=seeds)
def test_greedy_passes_end_where_no_single_turn_is_worth_changing(seed):
    scorer, search = exact_search(with_needs(scatter(seed, zones=7), seed), seed, slots=3)
    for _ in range(30):
        search.improve(0.0)
    table, links = search.slot_table(), search.model.links
    reached = scorer.metrics(table, 0.1).utility
    for slot, gnb, chain in np.ndindex(table.shape):
        for zone in {IDLE, *links.zone[links.gnb == gnb]} - set(table[slot, gnb]) | {IDLE}:
            changed = table.copy()
            changed[slot, gnb, chain] = zone
            assert scorer.metrics(changed, 0.1).utility <= reached * (1 + 2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_coordinated_comes_close_to_the_best_of_all_schedules(seed):
    network = with_needs(scatter(seed, gnbs=2, zones=4, span_m=150, max_beams=1), seed)
    scorer, best = Scorer(network), 0.0
    for turns in itertools.product(range(IDLE, 4), repeat=4):
        table = np.reshape(turns, (2, 2, 1))
        if set(table[:, 0, 0]) & set(table[:, 1, 0]) <= {IDLE}:
            best = max(best, scorer.metrics(table, 0.1).utility)
    found = [crabpgm.schedule(network, slots=2, seed=one).metrics.utility for one in range(4)]
    assert 0.97 * best <= max(found) <= best + 1e-9


@pytest.mark.parametrize("method", ["coordinated", "per-user"])
@pytest.mark.parametrize("feature", [*FEATURES, "shannon"])
def test_a_schedule_is_feasible_and_serves_under_every_channel(method, feature):
    network = scatter(3, feature)
    made = crabpgm.schedule(network, method, slots=20)
    assert crabpgm.evaluate(network, made).utility == pytest.approx(made.metrics.utility)
    assert made.metrics.coverage > 0.5


@pytest.mark.parametrize("method", ["coordinated", "per-user"])
def test_the_schedule_does_not_depend_on_the_cores(method, city, monkeypatch):
    made = []
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        made.append(crabpgm.schedule(city, method, slots=160, seed=4).to_dict()["slots"])
    assert made[0] == made[1]


def test_per_user_attaches_each_vehicle_to_its_nearest_gnb_in_the_open(city):
    attachment = crabpgm.schedule(city, "per-user").attachment
    distance_m = np.linalg.norm(city.zone_xy[:, None] - city.gnb_xy, axis=2)
    for zone, name in enumerate(city.zone_ids):
        own_m = distance_m[zone, city.gnb_ids.index(attachment[name])]
        assert own_m <= 1.02 * max(distance_m[zone].min(), 10)


def test_per_user_keeps_its_own_beams_apart():
    """Two vehicles in one direction drown each other, unless they get different slots."""
    zones = {"id": ["near", "far", "aside"], "x": [50, 90, 0], "y": [0, 0, 70]}
    network = crabpgm.Network.from_tables({"id": ["g"], "x": [0], "y": [0]}, zones)
    for slot in crabpgm.schedule(network, "per-user").to_dict()["slots"]:
        assert sorted(slot["g"]) in (["aside", "near"], ["aside", "far"])


def test_per_user_gains_from_the_reported_interference(city, monkeypatch):
    floored = city.with_settings(sidelobe_floor_db=20)
    informed = crabpgm.schedule(floored, "per-user").metrics.utility
    monkeypatch.setattr(
        "crabpgm.planning.scheduling.interference.InterferenceModel.mean_interference",
        lambda model, served: 0.0,
    )
    assert crabpgm.schedule(floored, "per-user").metrics.utility < informed


def test_per_user_ignores_position_error(city):
    exact, told = (crabpgm.schedule(city, "per-user", position_error_m=m) for m in (0, 3))
    assert exact.to_dict()["slots"] == told.to_dict()["slots"]


def test_coordination_beats_each_gnb_alone(city):
    alone, together = (crabpgm.schedule(city, one).metrics for one in ("per-user", "coordinated"))
    assert together.total_rate_gbps > 1.05 * alone.total_rate_gbps
    assert together.p5_rate_mbps > 1.5 * alone.p5_rate_mbps
    assert together.coverage == alone.coverage == 1


@pytest.mark.parametrize("method", ["coordinated", "per-user"])
@pytest.mark.parametrize("change", ["floor", "256-QAM", "needs"])
@pytest.mark.filterwarnings("ignore:the schedule was made with")
def test_planning_for_a_setting_beats_ignoring_it(method, change, city):
    network = {
        "floor": city.with_settings(sidelobe_floor_db=20),
        "256-QAM": city.with_settings(rate="cqi-256"),
        "needs": with_needs(city, 0),
    }[change]
    ignoring = crabpgm.evaluate(network, crabpgm.schedule(city, method))
    assert crabpgm.schedule(network, method).metrics.utility > 1.003 * ignoring.utility


def test_a_forecast_pays_while_the_vehicles_move(city):
    def along_the_way(made):
        moved = (
            replace(city, zone_xy=city.zone_xy + t * city.velocity_mps) for t in (0.3, 0.9, 1.7)
        )
        return np.mean([crabpgm.evaluate(one, made).utility for one in moved])

    blind, foreseeing = (crabpgm.schedule(city, horizon_s=horizon) for horizon in (0, 2))
    assert along_the_way(foreseeing) > 1.01 * along_the_way(blind)


def test_a_start_is_never_made_worse(city):
    good = crabpgm.schedule(city, effort=4)
    for options in ({"effort": 0.1}, {"time_limit_s": 0.05}):
        again = crabpgm.schedule(city, start=good, seed=1, **options)
        assert again.metrics.utility >= good.metrics.utility


def test_a_switch_cost_cuts_the_handovers(city):
    before = crabpgm.schedule(city)
    later = replace(city, zone_xy=city.zone_xy + 2 * city.velocity_mps)
    free, charged, barred = (
        crabpgm.schedule(later, start=before, switch_cost=cost) for cost in (0, 0.05, 1e3)
    )
    home = [city.gnb_ids.index(before.attachment[zone]) for zone in city.zone_ids]
    out_of_range = np.hypot(*(later.zone_xy - city.gnb_xy[home]).T) > city.radio.range_m
    assert handovers(before, barred) == out_of_range.sum()
    assert handovers(before, barred) < handovers(before, charged) < handovers(before, free) / 2
    assert charged.metrics.utility > 0.98 * free.metrics.utility


@pytest.mark.parametrize("lost_by", ["range", "panel"])
def test_a_vehicle_that_has_lost_its_gnb_is_handed_over_at_any_switch_cost(lost_by):
    network = crabpgm.Network.from_tables([[0, 0], [300, 0]], [[250, 10], [30, 40]])
    if lost_by == "range":
        network = network.with_settings(range_m=100)
    else:
        network = replace(network, panels_deg=((110.0,), (180.0,)))
    start = crabpgm.Schedule([{"g0": ["z0", "z1"]}])
    made = crabpgm.schedule(network, start=start, switch_cost=1e3)
    assert (made.attachment, made.metrics.coverage) == ({"z0": "g1", "z1": "g0"}, 1)


@pytest.mark.parametrize("method", ["coordinated", "per-user"])
def test_zones_with_no_vehicles_do_not_change_the_schedule(method, city):
    occupied = np.arange(len(city.zone_ids)) % 4 == 0
    sparse = replace(city, vehicles=occupied * 1)
    without = subnetwork(city, np.arange(len(city.gnb_ids)), np.flatnonzero(occupied))
    assert crabpgm.schedule(sparse, method).slots == crabpgm.schedule(without, method).slots


@pytest.mark.parametrize("method", ["coordinated", "per-user"])
@pytest.mark.filterwarnings("ignore::crabpgm.CrabWarning")
def test_nobody_in_range_gives_an_idle_schedule(method, city):
    made = crabpgm.schedule(replace(city, zone_xy=city.zone_xy + 1e5), method, slots=3)
    assert (made.metrics.coverage, dict(made.attachment)) == (0, {})


def test_a_newcomer_gets_turns_and_nobody_else_gains_any(city):
    scorer, search = exact_search(city, 0, slots=40)
    newcomers = np.array([3, 50])
    search.may_enter[:] = ~np.isin(search.model.links.zone, newcomers)
    for _ in range(6):
        search.improve(0.0)
    before = search.slot_table()
    after = admit(scorer, before, newcomers, 0.1)
    assert (scorer.rates_bps(before)[newcomers] == 0).all()
    assert (scorer.rates_bps(after)[newcomers] > 0).all()
    assert scorer.metrics(after, 0.1).utility > scorer.metrics(before, 0.1).utility
    for slot, gnb in np.ndindex(before.shape[:2]):
        old, new = set(before[slot, gnb]) - {IDLE}, set(after[slot, gnb]) - {IDLE}
        assert new - old <= set(newcomers)
        assert len(old - new) <= len(new - old)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "change", "least"),
    [
        ("per-user", "none", 915),
        ("coordinated", "none", 1045),
        ("coordinated", "floor", 1005),
        ("coordinated", "demands", 1008),
    ],
)
def test_the_utility_in_central_luxembourg(method, change, least, data_dir):
    network = crabpgm.load_network(data_dir / "luxembourg" / "centre.json")
    if change == "floor":
        network = network.with_settings(sidelobe_floor_db=25)
    if change == "demands":
        bus = np.arange(len(network.zone_ids)) % 20 == 0
        network = replace(
            network,
            demand_mbps=np.where(bus, 1000.0, 200.0),
            utility_weight=np.where(bus, 4.0, 1.0),
        )
    assert crabpgm.schedule(network, method).metrics.utility >= least
