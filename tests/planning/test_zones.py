"""Each zone's result, and the reason where it has none."""

import numpy as np
import pytest

from crabpgm import Network, evaluate, evaluate_zones
from tests.radio import matrices
from tests.radio.layouts import FEATURES, aimed_beams, scatter


@pytest.mark.parametrize("feature", FEATURES)
def test_the_rows_follow_from_the_papers_matrices(feature):
    network = scatter(2, feature, zones=25)
    beams = aimed_beams(network, 3)
    zones = evaluate_zones(network, beams)
    for row, (servers, sinr) in enumerate(matrices.sinrs(network, beams)):
        assert zones["gnb"][row] == (network.gnb_ids[servers[0].gnb] if servers else "")
        if servers:
            assert zones["direction_deg"][row] == servers[0].direction
            assert zones["sinr_db"][row] == pytest.approx(10 * np.log10(sinr))
    total_gbps = zones["rate_mbps"] @ zones["vehicles"] / 1e3
    assert total_gbps == pytest.approx(evaluate(network, beams).total_rate_gbps)
    assert total_gbps > 0


def test_every_reason_for_no_service():
    gnbs = {"id": ["near", "behind", "far"], "x": [0, -5, -50], "y": [0, 0, 0]}
    places = {"drowned": (100, 0), "served": (0, 50), "outside every beam": (-50, -50)}
    places |= {"blocked": (0, -200), "out of range": (900, 0)}
    wall = [(-90, -100), (30, -100), (30, -110), (-90, -110)]
    network = Network.from_tables(gnbs, list(places.values()), buildings=[wall])
    beams = {"near": [(0, 5), (90, 5)], "behind": [(0, 5), (170, 5)], "far": [(0, 5)]}
    zones = evaluate_zones(network, beams)
    assert zones["status"].tolist() == list(places)
    assert (zones["gnb"][0], zones["interferer"][0]) == ("near", "behind")
    faint = Network.from_tables(gnbs, [(300, 0)], radio={"tx_power_dbm": -30})
    assert evaluate_zones(faint, {"near": [(0, 5)]})["status"].tolist() == ["too weak"]
