"""Files from earlier releases open, and mean what they meant."""

from crabpgm import load_network, load_plan, load_trace
from tests.formats.samples import FROZEN, plain

BEAMS = {"Gare é": (), "=1+1": ((170.5, 7.5), (0, 15))}


def test_network():
    network = load_network(FROZEN / "network.json")
    assert network.gnb_ids == ("Gare é", "=1+1")
    assert plain(network.gnb_xy) == [[0, 0], [200.5, -3]]
    assert network.panels_deg == ((0, 120), ())
    assert plain(network.zone_xy) == [[100, 0], [120, 8.25]]
    assert plain(network.vehicles) == [3, 1]
    assert plain(network.velocity_mps) == [[1.5, -2], [0, 0]]
    assert plain(network.buildings.outlines()) == [[[40, 20], [50, 20], [50, 40], [40, 40]]]
    assert plain(network.paths) == [[1], [1], [-101.5], [30], [170], [-10], None, None]
    assert (network.channel.model, network.channel.seed) == ("paths", 3)
    assert network.radio.bandwidth_hz == 132 * 12 * 60e3
    assert (network.radio.beamwidths_deg, network.radio.rate) == ((7.5, 15), "shannon")
    assert "+lat_0=49.61" in network.crs


def test_plan():
    plan = load_plan(FROZEN / "plan.json")
    assert plan.beams == BEAMS
    assert plan.marginals == {"=1+1": ((0.75, ((170.5, 7.5),)), (0.25, ()))}
    assert (plan.method, plan.settings) == ("crab", {"seed": 4, "fairness": 0.1})
    assert (plan.metrics.total_rate_gbps, plan.metrics.utility) == (2.5, 3.25)
    assert plan.inference.pruned_edges == (("Gare é", "=1+1"),)
    assert (plan.inference.iterations, plan.inference.messages_sent) == (17, 34)


def test_plan_table():
    assert load_plan(FROZEN / "plan.csv").beams == BEAMS


def test_trace():
    assert plain(list(load_trace(FROZEN / "trace.csv"))) == [
        [0, ["v0"], [[100, 0]], [[1.5, -2]]],
        [1, [], [], []],
        [2, ["v0"], [[103, -4]], [[1.5, -2]]],
    ]
