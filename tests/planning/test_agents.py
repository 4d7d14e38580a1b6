"""The methods without a centre: what an agent knows, how far news travels, and what is counted."""

import gc
import itertools
import types
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import crabpgm
from crabpgm import Beam, InputError, Network, Plan, evaluate, solve
from crabpgm.planning.agents import protocol
from crabpgm.planning.agents.agent import Agent
from crabpgm.planning.agents.messages import Backhaul, Messages
from crabpgm.planning.agents.neighbourhood import PATIENCE
from crabpgm.planning.agents.protocol import step_all
from crabpgm.planning.agents.sites import sites_of
from crabpgm.planning.methods.crab_distributed import (
    CrabDistributedOptions,
    MaxProductAgent,
    round_starts,
)
from crabpgm.planning.methods.dsa import DsaOptions
from crabpgm.radio.network import subnetwork
from crabpgm.radio.scorer import Scorer
from crabpgm.radio.settings import ChannelSettings, RadioSettings
from crabpgm.support.clock import now_s
from tests.radio.layouts import FEATURES, scatter, searched
from tests.simulation.scenes import TOWN

KINDS = {"dsa": (Agent, DsaOptions), "crab-distributed": (MaxProductAgent, CrabDistributedOptions)}
both = pytest.mark.parametrize("method", KINDS)
slow = pytest.mark.slow
EAST, WEST = (Beam(0, 10),), (Beam(180, 10),)


def line(gnb_x, zone_xy, vehicles=None, **radio):
    return Network(
        gnb_ids=[f"gnb{n}" for n in range(len(gnb_x))],
        gnb_xy=[(x, 0) for x in gnb_x],
        zone_ids=[f"zone{n}" for n in range(len(zone_xy))],
        zone_xy=zone_xy,
        vehicles=vehicles or [1] * len(zone_xy),
        radio=RadioSettings(range_m=100, **radio),
    )


def road(gnbs):
    """Each gNB shares vehicles with the next, and with no other."""
    zone_xy = np.random.default_rng(0).uniform((0, 8), (110 * (gnbs - 1), 40), (14 * gnbs, 2))
    return line(110 * np.arange(gnbs), zone_xy)


def agents_on(network, method, **options):
    make, kind = KINDS[method]
    sites = sites_of([Scorer(network)])
    return {site.address: make(site, kind(**options), None) for site in sites}


def exchange(agents, outboxes):
    """One exchange on a perfect backhaul, in which only `outboxes` are sent."""
    backhaul = Backhaul(list(map(str, range(20))), 0, 0.0, 0)
    backhaul.post(outboxes)
    return step_all(agents, backhaul.deliver(next(iter(agents.values()))._now - 1))


def held(network, agents):
    codebook = Scorer(network).codebook
    return {network.gnb_ids[g]: codebook.configuration(one.beams) for g, one in agents.items()}


def reachable(root):
    """Every object that references lead to, the owners of arrays' memory included."""
    seen, waiting = {}, [root]
    while waiting:
        one = waiting.pop()
        is_code = isinstance(one, type | types.ModuleType | types.BuiltinFunctionType)
        if id(one) not in seen and not is_code:
            seen[id(one)] = one
            if isinstance(one, types.FunctionType):
                waiting += one.__closure__ or ()
            else:
                waiting += [one.base] if isinstance(one, np.ndarray) else gc.get_referents(one)
    return list(seen.values())


@both
def test_no_reference_leads_from_an_agent_to_the_rest_of_the_network(method, monkeypatch):
    network, agents, step = road(6), {}, Agent.step

    def noting(agent, inbox):
        agents[agent._address] = agent
        return step(agent, inbox)

    monkeypatch.setattr(Agent, "step", noting)
    solve(network, method, exchanges=10)
    known = reachable(agents[0])
    assert [one for one in known if isinstance(one, Agent | Backhaul)] == [agents[0]]
    in_range = np.hypot(*network.zone_xy.T) <= 100
    names = {one for one in known if isinstance(one, str)} & {*network.gnb_ids, *network.zone_ids}
    assert names == {"gnb0", *np.array(network.zone_ids)[in_range]}
    arrays = [one for one in known if isinstance(one, np.ndarray) and one.dtype == np.float64]
    assert not any(np.isin(network.zone_xy[~in_range], array).any() for array in arrays)


@both
@pytest.mark.parametrize("exchanges", [0, 1, 3, 8])
def test_news_travels_one_hop_in_one_exchange(method, exchanges):
    before = road(12)
    moved = np.hypot(*(before.zone_xy - before.gnb_xy[2]).T) > 130
    moved &= before.zone_xy[:, 0] < 100
    after = replace(before, zone_xy=before.zone_xy + np.outer(moved, (3, -45)))
    first, second = (solve(one, method, exchanges=exchanges).beams for one in (before, after))
    changed = [gnb for gnb, name in enumerate(before.gnb_ids) if first[name] != second[name]]
    assert max(changed) <= 1 + exchanges  # Only gNBs 0 and 1 see them move.
    assert max(changed) > 1 or exchanges < 8


@both
@pytest.mark.parametrize(
    ("model", "error_m"), [("direct", 0), ("direct", 2), pytest.param("3gpp", 2, marks=slow)]
)
def test_a_town_listed_first_and_far_away_changes_nothing(method, model, error_m):
    town = replace(road(3), channel=ChannelSettings(model=model))
    two = replace(
        town,
        gnb_ids=["far0", "far1", "far2", *town.gnb_ids],
        gnb_xy=np.vstack([town.gnb_xy + 5000, town.gnb_xy]),
        zone_ids=[*(f"far {name}" for name in town.zone_ids), *town.zone_ids],
        zone_xy=np.vstack([town.zone_xy + 5000, town.zone_xy]),
        vehicles=np.r_[9 * town.vehicles, town.vehicles],
    )
    options = {"exchanges": 15, "loss": 0.2, "delay": 1, "position_error_m": error_m, "copies": 3}
    alone, beside = (solve(one, method, **options) for one in (town, two))
    assert alone.beams.items() <= beside.beams.items()


@both
@pytest.mark.parametrize("feature", searched(*FEATURES))
def test_the_beams_are_feasible_after_every_exchange(method, feature):
    network = scatter(2, feature, gnbs=4, zones=30, gnb_array=30)
    agents = agents_on(network, method, exchanges=14, heat=0.5, moves=40)
    backhaul, outboxes = Backhaul(network.gnb_ids, 0, 0.3, 2), step_all(agents, {})
    for now in range(14):
        assert evaluate(network, held(network, agents)).coverage > 0
        backhaul.post(outboxes)
        outboxes = step_all(agents, backhaul.deliver(now))


@pytest.mark.parametrize("feature", searched(*(one for one in FEATURES if "comp" not in one)))
def test_an_agent_knows_the_whole_load_of_each_neighbours_beams(feature):
    network = scatter(3, feature, gnbs=5, zones=40, span_m=500, gnb_array=30)
    codebook, agents = Scorer(network).codebook, agents_on(network, "dsa", activation=1e-9)
    outboxes = step_all(agents, {})
    for _ in range(2):  # One for the surveys and the beams, and one for the loads.
        outboxes = exchange(agents, outboxes)
    reception = Scorer(network).receive(np.array([agent.beams for agent in agents.values()]))
    served = reception.efficiency > 0
    loads = np.bincount(
        reception.serving[served, 0], network.vehicles[served], 5 * codebook.rf_chains
    )
    for agent in agents.values():
        neighbourhood = agent._neighbourhood
        known = (
            neighbourhood.search_arrays[1].beam_sums[:, 0].reshape(len(neighbourhood.addresses), -1)
        )
        assert known.tolist() == loads.reshape(5, -1)[neighbourhood.addresses].tolist()
    assert any(agent._neighbourhood.known.loads.any() for agent in agents.values())


@slow
@both
@pytest.mark.parametrize("feature", [*FEATURES, "3gpp"])
def test_they_come_near_the_central_plan_under_every_model(method, feature):
    network = scatter(4, feature, gnbs=4, zones=30, gnb_array=30)
    agents, central = (
        np.mean([solve(network, one, seed=seed).metrics.utility for seed in range(3)])
        for one in (method, "crab-plus")
    )
    assert agents > 0.96 * central


@slow
@both
def test_they_tilt_beams_at_vehicles_below_the_mast(method):
    network = replace(line([0], [(25, 0)], geometry="3d", rate="shannon"), gnb_z=[12.0])
    (beam,) = solve(network, method, exchanges=2).beams["gnb0"]
    assert beam.elevation_deg == pytest.approx(np.degrees(np.arctan2(1.5 - 12, 25)), abs=3)


@both
def test_a_plan_made_for_position_error_holds_up_better(method):
    network = road(3)

    def expected_utility(error_m, seed):
        plan = solve(network, method, exchanges=10, position_error_m=error_m, seed=seed)
        return evaluate(network, plan, position_error_m=2, draws=40).expected.utility

    exact, wary = (sum(expected_utility(error_m, seed) for seed in range(6)) for error_m in (0, 2))
    assert wary > 1.01 * exact


@both
def test_a_time_limit_cuts_the_exchanges_short(method, monkeypatch):
    began_s, ticks = now_s(), itertools.count()
    monkeypatch.setattr(protocol, "now_s", lambda: began_s + 100 * next(ticks))
    plan = solve(road(3), method, time_limit_s=1050)
    assert (plan.inference.iterations, plan.inference.messages_sent) == (5, 5 * 4)
    assert plan.inference.rounds == 0 < plan.metrics.coverage


@both
def test_a_neighbour_that_falls_silent_has_its_vehicles_picked_up(method):
    network = line([0, 110], [(20, 5)], rate="shannon")
    agents = agents_on(network, method, exchanges=60, heat=0)
    outboxes = step_all(agents, {})
    for _ in range(25):
        outboxes = exchange(agents, outboxes)
    (server,) = [gnb for gnb, beams in enumerate(held(network, agents).values()) if beams]
    del agents[server], outboxes[server]
    coverage = []
    for _ in range(PATIENCE + 12):
        outboxes = exchange(agents, outboxes)
        coverage.append(evaluate(network, held(network, agents)).coverage)
    assert (coverage[PATIENCE - 2], coverage[-1]) == (0, 1)


@both
def test_gnbs_that_are_down_are_dark_even_in_the_plan_to_start_from(method):
    network = road(5)
    start = solve(network, method, exchanges=10)
    plan = solve(network, method, exchanges=30, down="gnb1, gnb3", start=start)
    assert plan.beams["gnb1"] == plan.beams["gnb3"] == () != start.beams["gnb1"]
    without = subnetwork(network, np.array([0, 2, 4]), np.arange(len(network.zone_ids)))
    assert plan.metrics.utility > 0.97 * solve(without).metrics.utility
    assert plan.settings["down"] == ["gnb1", "gnb3"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"down": ["gnb7"]}, "down: gNB 'gnb7' is not in the network; did you mean"),
        ({"loss": 1.5}, "loss: should be less than or equal to 1"),
        ({"delay": -1}, "delay: should be greater"),
        ({"exchanges": 2.5}, "exchanges: should be a valid integer"),
    ],
)
def test_a_wrong_option_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        solve(road(3), "dsa", **options)


@both
def test_they_start_from_the_previous_plan(method):
    network = road(5)
    start = solve(network)
    assert solve(network, method, exchanges=0, start=start).beams == start.beams
    warm, cold = (solve(network, method, exchanges=3, start=one) for one in (start, None))
    assert warm.metrics.utility > max(cold.metrics.utility, 0.98 * start.metrics.utility)


@both
def test_in_a_simulation_each_period_starts_from_the_last_ones_beams(method):
    def beams(**more):
        options = {"methods": method, "options": {"exchanges": 0}, "step_s": 1, "channel": "direct"}
        plans = (
            crabpgm.simulate(TOWN.network(), TOWN.trace(3), **options, **more).methods[method].plans
        )
        return plans[0].beams, plans[-1].beams

    (first, warm), (_, cold) = beams(), beams(warm_start=False)
    assert first == warm != cold


@both
def test_all_that_they_gain_comes_from_messages(method):
    network = scatter(1, gnbs=6, zones=40)
    heard, deaf = (solve(network, method, exchanges=20, loss=loss).metrics for loss in (0.3, 1))
    assert heard.utility > 1.1 * deaf.utility


@both
def test_a_bad_backhaul_gives_one_plan_at_any_thread_count(method, monkeypatch):
    network, plans = scatter(1, gnbs=6, zones=40), []
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        plans.append(solve(network, method, exchanges=15, loss=0.2, delay=2).to_dict())
    assert plans[0] == plans[1]


def test_the_backhaul_loses_and_delays_as_asked():
    backhaul, zeros = Backhaul(["g"], 0, 0.25, 2), np.zeros(4000, int)
    messages = Messages(zeros, np.arange(4000), zeros, zeros, zeros, zeros, np.full(4000, None))
    backhaul.post({0: messages})
    arrivals = [len(backhaul.deliver(now)) for now in range(4)]
    assert arrivals == pytest.approx([1000, 1000, 1000, 0], rel=0.1)


@both
def test_the_counts_are_those_of_what_was_sent(method, monkeypatch):
    network, messages, sizes, post = road(4), Counter(), Counter(), Backhaul.post

    def size(part):
        if isinstance(part, tuple):
            return sum(map(size, part))
        return len(part.tobytes()) if isinstance(part, np.ndarray) else 0

    def counting(backhaul, outboxes):
        for sender, outbox in outboxes.items():
            for *_, beams, loads, more in zip(*outbox, strict=True):
                attached = more and (more.survey, more.offer, more.beliefs)
                messages[network.gnb_ids[sender]] += 1
                sizes[network.gnb_ids[sender]] += 16 + size((beams, loads, attached))
        post(backhaul, outboxes)

    monkeypatch.setattr(Backhaul, "post", counting)
    run = crabpgm.load_plan(solve(network, method, exchanges=12, loss=0.2).to_dict()).inference
    assert (run.messages_sent, run.bytes_sent) == (2 * 3 * 12, sizes.total())
    assert (run.busiest_gnb, run.busiest_bytes) == sizes.most_common(1)[0]
    assert run.busiest_messages == messages[run.busiest_gnb]
    assert run.edges == (("gnb0", "gnb1"), ("gnb1", "gnb2"), ("gnb2", "gnb3"))


@both
def test_a_longer_road_costs_a_gnb_no_more_bytes(method):
    def repeated(gnbs):
        spans = [road(2).zone_xy + np.array([110 * span, 0]) for span in range(gnbs - 1)]
        return line(110 * np.arange(gnbs), np.vstack(spans))

    short, long = (solve(repeated(gnbs), method, exchanges=10).inference for gnbs in (5, 16))
    assert long.bytes_sent / len(long.edges) < 1.3 * short.bytes_sent / len(short.edges)


def relay():
    """Five gNBs with one beam each, between six zones. The last zone is worth more than the first.

    If all face west, each loses by turning east unless the gNB to its west does too.
    """
    zone_xy = [(160 * n - 80, 0) for n in range(6)]
    radio = {"max_beams": 1, "beamwidths_deg": (10,), "direction_step_deg": 180}
    return line(160 * np.arange(5), zone_xy, [1, 9, 9, 9, 9, 4], **radio)


@pytest.mark.parametrize(("iterations", "facing"), [(0, WEST), (6, EAST)])
def test_max_product_turns_a_whole_row_of_gnbs_at_once(iterations, facing):
    network = relay()
    options = {"exchanges": 16, "iterations": iterations, "heat": 0, "plans": 2}
    agents = agents_on(network, "crab-distributed", **options)
    rounds = round_starts(CrabDistributedOptions(**options))
    codebook = Scorer(network).codebook
    for agent in agents.values():
        agent._is_warm = True
        agent._plans[:] = [[codebook.number(*WEST)], [codebook.number(*EAST)]]
    outboxes = step_all(agents, {})
    for _ in range(rounds[0] + iterations):
        assert set(held(network, agents).values()) == {WEST}
        outboxes = exchange(agents, outboxes)
    assert set(held(network, agents).values()) == {facing}


def test_which_no_gnb_would_do_alone():
    network = relay()
    west, east = (Plan(beams=dict.fromkeys(network.gnb_ids, beams)) for beams in (WEST, EAST))
    assert evaluate(network, east).utility > evaluate(network, west).utility
    assert solve(network, "dsa", heat=0, start=west).beams == west.beams


@slow
def test_the_centre_comes_near_the_best_plan(data_dir):
    network = crabpgm.load_network(data_dir / "luxembourg" / "centre.json")

    def utility(method, **options):
        return np.mean([solve(network, method, seed=n, **options).metrics.utility for n in (0, 1)])

    assert utility("crab-distributed", exchanges=20) >= 920
    assert (best := utility("crab-distributed")) >= max(955, utility("dsa"))
    assert utility("crab-distributed", loss=0.1, delay=1) >= 0.99 * best
