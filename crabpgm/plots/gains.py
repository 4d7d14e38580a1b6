"""Draws where one method of a simulation gains over another, by gNB and on the map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter

from crabpgm.plots.charts import (
    BOTTOM_MARGIN_IN,
    LEFT_MARGIN_IN,
    fixed_figure,
    line_styles,
    place_axes,
    short_label,
    slanted_height_in,
    style_axes,
)
from crabpgm.plots.map import building_collection
from crabpgm.simulation.results import Simulation
from crabpgm.support.arrays import Floats, Ints

_WIDTH_IN = 9.6
_MOST_NAMED_GNBS = 70
_MOST_SQUARES_ACROSS = 80
_GAIN_TICKS = (-100, -50, 0, 50, 100, 300, *(10**power for power in range(3, 12)))
_UNIT_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def gain_per_gnb(simulation: Simulation) -> Figure:
    """Plot each gNB's gain in data over the baselines, in a panel for each compared method.

    The gNBs are named, in increasing order of their gain over the first baseline. With one method
    the chart shows its data instead.
    """
    data = {name: result.gnbs["data_gbit"] for name, result in simulation.methods.items()}
    ids, styles = simulation.network.gnb_ids, line_styles(simulation.methods)
    pairs = simulation.comparisons()
    if not pairs:
        ((method, by_gnb),) = data.items()
        figure, (axes,) = _gnb_panels(ids, [np.argsort(by_gnb)], "Data delivered (Gbit)")
        axes.bar(range(len(ids)), np.sort(by_gnb), color=styles[method].colour)
        return figure
    gains: dict[str, dict[str, Floats]] = {}
    for method, baseline in pairs:
        other = np.where(data[baseline] > 0, data[baseline], np.nan)
        gains.setdefault(method, {})[baseline] = 100 * (data[method] / other - 1)
    orders = [np.argsort(next(iter(own.values())), kind="stable") for own in gains.values()]
    figure, panels = _gnb_panels(ids, orders, "Gain in data")
    every = np.concatenate([gain for own in gains.values() for gain in own.values()])
    low, high = np.nanmin(every, initial=0), np.nanmax(every, initial=10)
    for (method, own), order, axes in zip(gains.items(), orders, panels, strict=True):
        for baseline, gain in own.items():
            from_zero = np.count_nonzero(data[method][np.isnan(gain)])
            hidden = f" (not shown: {from_zero} up from zero)" if from_zero else ""
            label = f"{short_label(method)} over {short_label(baseline)}{hidden}"
            colour, marker = styles[baseline].colour, styles[baseline].marker
            axes.plot(gain[order], lw=0, label=label, color=colour, marker=marker, markersize=4)
        axes.axhline(0, color="0.3", linewidth=0.8)
        axes.legend(loc="upper left", frameon=False, fontsize=9)
        if high > 300:
            axes.set_yscale("symlog", linthresh=100)
            axes.set(yticks=[tick for tick in _GAIN_TICKS if tick < 1.4 * high])
            axes.yaxis.set_minor_locator(NullLocator())
        axes.set_ylim(low - 0.08 * min(high - low, 150), high + 0.3 * (high - low))
        axes.yaxis.set_major_formatter(PercentFormatter(decimals=0))
    return figure


def _gnb_panels(
    ids: Sequence[str], orders: Sequence[Ints], y_label: str
) -> tuple[Figure, list[Axes]]:
    """Return a figure with a blank panel for each order of the gNBs, which its x axis names.

    If there are too many gNBs to name them all, an even sample from the first to the last is named.
    """
    names, count = [short_label(name, 16) for name in ids], len(ids)
    points, degrees = (9, 30) if count <= 16 else (7, 90)
    below_in, panel_in = 0.25 + slanted_height_in(names, degrees, points), 2.2
    figure = fixed_figure(_WIDTH_IN, len(orders) * (below_in + panel_in + 0.1))
    named = np.linspace(0, count - 1, min(count, _MOST_NAMED_GNBS)).round().astype(np.int64)
    panels = []
    for row, order in enumerate(orders):
        bottom_in = figure.get_figheight() - (row + 1) * (below_in + panel_in + 0.1) + below_in
        size_in = _WIDTH_IN - LEFT_MARGIN_IN - 0.15, panel_in
        axes = style_axes(place_axes(figure, LEFT_MARGIN_IN, bottom_in, *size_in), "", y_label)
        labels = [names[gnb] for gnb in order[named]]
        slant: dict[str, Any] = {"ha": "right", "va": "center", "rotation_mode": "anchor"}
        axes.set_xticks(named, labels, fontsize=points, rotation=degrees, **slant)
        axes.set_xlim(-0.6, count - 0.4)
        panels.append(axes)
    return figure, panels


def gain_per_zone(simulation: Simulation) -> Figure:
    """Map the gain in data in each map square for each comparison, or one method's data."""
    corners, square, side_m = _drawn_squares(simulation)
    data = {
        method: np.bincount(square, result.zones["data_gbit"], len(corners))
        for method, result in simulation.methods.items()
    }
    pairs = simulation.comparisons()
    gains = [(f"{short_label(a)} − {short_label(b)}", data[a] - data[b]) for a, b in pairs]
    maps = gains or [(short_label(method), values) for method, values in data.items()]
    sizes = np.abs(np.concatenate([values for _, values in maps]))
    largest = float(np.quantile(sizes[sizes > 0], 0.95)) if sizes.any() else 1.0
    scale = Normalize(-largest if gains else 0, largest)

    columns = min(len(maps), 2)
    rows = -(-len(maps) // columns)
    points = np.concatenate([corners.reshape(-1, 2), simulation.network.gnb_xy])
    margin_m = 0.03 * np.ptp(points, axis=0).max() + side_m
    low, high = points.min(axis=0) - margin_m, points.max(axis=0) + margin_m
    tallness = float(np.clip((high - low)[1] / (high - low)[0], 0.3, 1.2))
    width_in = min(7.4 / columns, 6.0)
    height_in = width_in * tallness
    figure = fixed_figure(_WIDTH_IN, BOTTOM_MARGIN_IN + rows * (height_in + 0.35))
    # Widen the view to the shape of a panel, so that a metre is as long in x as in y.
    half_m = max(high[0] - low[0], (high[1] - low[1]) / tallness) * np.array([0.5, tallness / 2])
    (left, bottom), (right, top) = (low + high) / 2 - half_m, (low + high) / 2 + half_m
    for place, (title, values) in enumerate(maps):
        row, column = divmod(place, columns)
        left_in = LEFT_MARGIN_IN + column * (width_in + 0.15)
        bottom_in = BOTTOM_MARGIN_IN + (rows - 1 - row) * (height_in + 0.35)
        axes = place_axes(figure, left_in, bottom_in, width_in, height_in)
        _draw_city(axes, simulation)
        colours = "RdYlBu" if gains else "viridis_r"
        squares = PolyCollection(list(corners), array=values, cmap=colours, norm=scale, lw=0)
        axes.add_collection(squares)
        axes.set_title(title, y=1)
        axes.set(xlim=(left, right), ylim=(bottom, top))
        for axis, name, outer in (axes.xaxis, "x", row == rows - 1), (axes.yaxis, "y", not column):
            axis.set_major_locator(MaxNLocator(5) if outer else NullLocator())
            axis.set_label_text(f"{name} (m)" * outer)
    label = f"{'Gain in data' if gains else 'Data'} per {side_m:g} m square (Gbit)"
    bar_in = figure.get_figheight() - BOTTOM_MARGIN_IN - 0.35
    left_in = LEFT_MARGIN_IN + columns * (width_in + 0.15)
    bar = place_axes(figure, left_in, BOTTOM_MARGIN_IN, 0.15, bar_in)
    figure.colorbar(squares, cax=bar, label=label, extend="both" if gains else "max")
    bar.yaxis.set_label_coords(5, 0.5)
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
