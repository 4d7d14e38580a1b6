"""Draws where one method of a simulation gains over another, by gNB and on the map."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator, PercentFormatter

from crabpgm.plots.charts import blank_chart, escape_label, line_styles
from crabpgm.plots.map import building_collection
from crabpgm.simulation.results import Simulation
from crabpgm.support.arrays import Floats, Ints

_MOST_SQUARES_ACROSS = 80
_GAIN_TICKS = (-100, -50, 0, 50, 100, 300, *(10**power for power in range(3, 12)))
_UNIT_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def gain_per_gnb(simulation: Simulation) -> Figure:
    """Plot each gNB's gain in data over a baseline, in increasing order, or one method's data."""
    pairs = simulation.comparisons()
    if not pairs:
        return _data_per_gnb(simulation)
    methods = list(dict.fromkeys(method for method, _ in pairs))
    styles = line_styles(simulation.methods)
    figure = Figure(figsize=(9.6, 3.8), layout="constrained")
    panels = figure.subplots(1, len(methods), sharey=True, squeeze=False)[0]
    for method, baseline in pairs:
        data, other = (simulation.methods[name].gnbs["data_gbit"] for name in (method, baseline))
        gain = np.sort(100 * (data[other > 0] / other[other > 0] - 1))
        from_zero = np.count_nonzero(data[other == 0])
        label = f"over {escape_label(baseline)}" + (
            f" (not shown: {from_zero} up from zero)" if from_zero else ""
        )
        line_style = {
            "color": styles[baseline].colour,
            "marker": styles[baseline].marker,
            "markersize": 4,
        }
        panels[methods.index(method)].plot(
            np.arange(len(gain)) + 1, gain, lw=0, label=label, **line_style
        )
    for method, axes in zip(methods, panels, strict=True):
        axes.axhline(0, color="0.3", linewidth=0.8)
        axes.set(title=escape_label(method), xlabel="gNBs, in order of gain", axisbelow=True)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(color="0.9")
        axes.legend(loc="upper left", frameon=False)
    top = max(1.4 * panels[0].get_ylim()[1], 110)
    panels[0].set_yscale("symlog", linthresh=100)
    panels[0].set(ylabel="Gain in data delivered", yticks=_GAIN_TICKS, ylim=(-110, top))
    panels[0].yaxis.set_major_formatter(PercentFormatter(decimals=0))
    return figure


def _data_per_gnb(simulation: Simulation) -> Figure:
    """Plot the data that each gNB delivered, in increasing order, when there is one method."""
    ((method, result),) = simulation.methods.items()
    figure, axes = blank_chart("gNBs, in order of data", "Data delivered (Gbit)", width_in=9.6)
    data = np.sort(result.gnbs["data_gbit"])
    axes.stairs(
        data, np.arange(len(data) + 1), fill=True, color=line_styles([method])[method].colour
    )
    return figure


def gain_per_zone(simulation: Simulation) -> Figure:
    """Map the gain in data in each map square for each comparison, or one method's data."""
    corners, square, side_m = _drawn_squares(simulation)
    data = {
        method: np.bincount(square, result.zones["data_gbit"], len(corners))
        for method, result in simulation.methods.items()
    }
    gains = {f"{a} − {b}": data[a] - data[b] for a, b in simulation.comparisons()}
    maps = gains or data
    sizes = np.abs(np.concatenate(list(maps.values())))
    top = float(np.quantile(sizes[sizes > 0], 0.95)) if sizes.any() else 1.0
    scale = Normalize(-top if gains else 0, top)

    columns = min(len(maps), 2)
    rows = -(-len(maps) // columns)
    points = np.concatenate([corners.reshape(-1, 2), simulation.network.gnb_xy])
    margin_m = 0.03 * np.ptp(points, axis=0).max() + side_m
    low, high = points.min(axis=0) - margin_m, points.max(axis=0) + margin_m
    tallness = float(np.clip((high - low)[1] / (high - low)[0], 0.3, 1.2))
    height_in = rows * ((7.5 if columns == 2 else 6) / columns * tallness + 0.35) + 0.4
    layout = ConstrainedLayoutEngine(compress=True, rect=(0.015, 0.01, 0.975, 0.98))
    figure = Figure(figsize=(9.6, height_in), layout=layout)
    for place, (title, values) in enumerate(maps.items()):
        axes = figure.add_subplot(
            rows, columns, place + 1, title=escape_label(title), aspect="equal"
        )
        _draw_city(axes, simulation)
        colours = "RdYlBu" if gains else "viridis_r"
        squares = PolyCollection(list(corners), array=values, cmap=colours, norm=scale, lw=0)
        axes.add_collection(squares)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x (m)", ylabel="y (m)")
        axes.label_outer()
    label = f"{'Gain in data' if gains else 'Data'} per {side_m:g} m square (Gbit)"
    extend = "both" if gains else "max"
    figure.colorbar(squares, ax=figure.axes, label=label, extend=extend, shrink=0.8, aspect=30)
    return figure


def _drawn_squares(simulation: Simulation) -> tuple[Floats, Ints, float]:
    """Merge a simulation's map squares into squares that are large enough to see.

    Return their corners, the merged square that each original belongs to, and their side in metres.
    """
    zones = next(iter(simulation.methods.values())).zones
    centres = np.column_stack([zones["x"], zones["y"]])
    span_m = np.ptp(centres, axis=0).max() if len(centres) else 0.0
    merged = max(1, int(np.ceil(span_m / simulation.map_square_m / _MOST_SQUARES_ACROSS)))
    side_m = merged * simulation.map_square_m
    cells, square = np.unique(np.floor(centres / side_m), axis=0, return_inverse=True)
    return (cells[:, None] + _UNIT_SQUARE) * side_m, square.ravel(), side_m


def _draw_city(axes: Axes, simulation: Simulation) -> None:
    """Draw the buildings and the gNBs as the background of a map."""
    buildings = simulation.network.buildings
    axes.set_facecolor("0.93")
    axes.add_collection(building_collection(buildings, facecolor="0.83", lw=0, rasterized=True))
    axes.plot(*simulation.network.gnb_xy.T, "k^", markersize=3.5, markerfacecolor="none", mew=0.7)
