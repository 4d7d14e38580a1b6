"""The map of a plan."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_hex

from crabpgm import CrabWarning, Network, Schedule, load_network, solve
from crabpgm.plots.map import draw_map
from crabpgm.plots.overlay import BUILDING_COLOUR
from crabpgm.plots.saving import save_figure
from crabpgm.radio.buildings import Buildings
from tests.radio.layouts import scatter


def test_every_beam_is_drawn_and_edges_only_on_request():
    network = scatter(0, gnbs=5, zones=40)
    plan = solve(network, "crab", max_iterations=2)
    assert not [c for c in draw_map(network, plan).axes[0].collections if type(c) is LineCollection]
    figure = draw_map(network, plan, edges=True)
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


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


WALLED = Network.from_tables(
    {"id": ["g"], "x": [0], "y": [0]},
    {"id": ["open", "behind", "idle"], "x": [0, 40, -40], "y": [40, 0, 0]},
    [[(18, -5), (22, -5), (22, 5), (18, 5)]],
)


def test_service_through_a_building_is_ringed():
    figure = draw_map(WALLED, {"g": [(0, 5), (90, 5)]})
    assert {"served (2)", "served out of sight (1)"} <= set(legend(figure))
    [rings] = [c for c in figure.axes[0].collections if not len(c.get_facecolor())]
    assert rings.get_offsets().tolist() == [[40, 0]]


def test_a_schedules_beams_are_darker_with_their_share_of_slots():
    figure = draw_map(WALLED, Schedule([{"g": ["open", "behind"]}, {"g": ["open"]}]))
    assert {"served (2)", "not scheduled (1)"} <= set(legend(figure))
    wedges = figure.axes[0].collections[0]
    north = [path.vertices[:, 1].max() > 30 for path in wedges.get_paths()]
    opacity = dict(zip(north, wedges.get_facecolor()[:, 3], strict=True))
    assert opacity[True] > 1.5 * opacity[False]


def test_asking_for_edges_that_were_not_recorded_gets_a_warning():
    with pytest.warns(CrabWarning, match="records none"):
        draw_map(WALLED, {"g": [(0, 5)]}, edges=True)


def test_a_courtyard_is_not_filled():
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    block = Buildings.from_polygons([[(0, 20) + 15 * square, (0, 20) + 8 * square]])
    figure = draw_map(replace(WALLED, buildings=block), {})
    FigureCanvasAgg(figure).draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())
    points = figure.axes[0].transData.transform([(11, 20), (3, 22)]).astype(int)
    assert [to_hex(pixels[-y, x] / 255) for x, y in points] == [BUILDING_COLOUR, "#ffffff"]


def test_a_small_map_has_room_for_the_whole_names_of_its_gnbs():
    names = ["High Street West", "High Street East"]
    network = Network.from_tables({"id": names, "x": [0, 200], "y": [0, 0]}, [[50, 9]])
    assert [text.get_text() for text in draw_map(network, {}).axes[0].texts] == names
