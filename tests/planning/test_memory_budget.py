"""Refusing a large network from a sample of it."""

import pytest

from crabpgm import TooLargeError, solve
from crabpgm.planning.graph import find_edges
from crabpgm.planning.memory_budget import low_estimate, size_of
from crabpgm.planning.options import CompileOptions
from crabpgm.radio.scorer import Scorer
from tests.radio.layouts import scatter


@pytest.mark.parametrize(
    ("span_m", "zones", "graph"),
    [
        (300, 1500, {}),
        (3000, 3000, {}),
        (1200, 3000, {"overlap": 0.7}),
        (3000, 100, {"criteria": "distance"}),
    ],
)
def test_the_estimate_is_low_but_not_far_off(span_m, zones, graph):
    network, options = scatter(0, gnbs=300, zones=zones, span_m=span_m), CompileOptions(**graph)
    scorer = Scorer(network)
    true, estimate = size_of(scorer, find_edges(scorer, options)), low_estimate(network, options)
    assert 0.4 * true.edges < estimate.edges < true.edges
    assert 0.4 * true.links < estimate.links < true.links


@pytest.mark.parametrize("method", ["crab", "crab-plus"])
def test_a_dense_graph_is_refused_before_it_is_built(method, monkeypatch):
    monkeypatch.setattr("crabpgm.support.memory.available_bytes", lambda: 8e9)
    with pytest.raises(TooLargeError, match=r"at least [\d,]+ edges.*thin the graph"):
        solve(scatter(0, gnbs=3000, zones=300, span_m=300), method)
