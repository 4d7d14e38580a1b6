"""The map of a plan."""

from dataclasses import replace

import pytest
from matplotlib.collections import LineCollection, PolyCollection

from crabpgm import CrabWarning, load_network, solve
from crabpgm.plots.map import draw_map
from crabpgm.plots.saving import save_figure
from tests.radio.layouts import scatter


def test_every_beam_and_edge_is_drawn_and_pruned_edges_stand_apart():
    network = scatter(0, gnbs=5, zones=40)
    plan = solve(network, "crab", max_iterations=2)
    figure = draw_map(network, plan)
    drawn = figure.axes[0].collections
    lines = [len(each.get_segments()) for each in drawn if isinstance(each, LineCollection)]
    shapes = [len(each.get_paths()) for each in drawn if isinstance(each, PolyCollection)]
    assert lines == [4, 6]
    assert shapes == [sum(map(len, plan.beams.values())), len(network.buildings)]
    assert "pruned edge (6)" in [
        text.get_text() for text in figure.axes[0].get_legend().get_texts()
    ]


@pytest.mark.parametrize(("name", "mark"), [("m.svg", b"<svg"), ("m.PDF", b"%PDF")])
def test_ids_stay_text(tmp_path, name, mark):
    network = replace(scatter(0), gnb_ids=(r"$\nosuch$", "<b>--\x00", "北"))
    figure = draw_map(network, solve(network))
    save_figure(figure, tmp_path / name)
    written = (tmp_path / name).read_bytes()
    assert mark in written[:300]
    assert b"<b>" not in written
    assert figure.axes[0].texts[0].get_text() == r"$\nosuch$"


def test_a_network_with_no_vehicles(tmp_path):
    network = load_network({"gnbs": [{"id": "g", "x": 0, "y": 0}], "zones": []})
    with pytest.warns(CrabWarning):
        plan = solve(network)
    save_figure(draw_map(network, plan), tmp_path / "map.png")
    assert (tmp_path / "map.png").stat().st_size > 1000
