"""Draws the charts of a report that compare the methods of a simulation side by side."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator, PercentFormatter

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
from crabpgm.simulation.results import Simulation
from crabpgm.support.arrays import Floats

_MOST_POINTS = 2000
_LETTERS_ACROSS = 46
_PLOT_HEIGHT_IN = 2.6


def data_delivered(simulation: Simulation) -> Figure:
    """Draw a bar chart of the total data that each method delivered."""
    return _bars(simulation, "data_gbit", "Data delivered (Gbit)")


def coverage(simulation: Simulation) -> Figure:
    """Draw a bar chart of each method's coverage, with a line at the share that is in range."""
    figure = _bars(simulation, "coverage", "Vehicles served (%)", scale=100, top_in=0.35)
    axes = figure.axes[0]
    axes.axhline(100 * simulation.in_range, color="0.5", lw=1, ls="--", label="in range of a gNB")
    axes.set(ylim=(0, 108), yticks=range(0, 101, 20))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), frameon=False)
    return figure


def fairness(simulation: Simulation) -> Figure:
    """Draw a bar chart of Jain's fairness index of the vehicles' rates under each method."""
    figure = _bars(simulation, "jain_index", "Jain's index of vehicle rates")
    figure.axes[0].set_ylim(0, 1.08)
    return figure


def planning_time(simulation: Simulation) -> Figure:
    """Draw a bar chart of each method's median time to plan a period."""
    return _bars(simulation, "planning_s", "Median time to plan a period (s)")


def overhead(simulation: Simulation) -> Figure:
    """Draw a bar chart of the bytes that gNBs send each other, which a central method does not."""
    figure = _bars(simulation, "message_bytes", "Exchanged between gNBs (MB)", scale=1e-6)
    for label, central in zip(figure.axes[0].texts, simulation.central.values(), strict=True):
        if central:
            label.set_text("central")
    return figure


def rate_over_time(simulation: Simulation) -> Figure:
    """Plot each method's total rate in each decision period."""
    methods = list(simulation.methods)
    figure, axes = _line_chart(methods, "Time from the start (s)", "Total rate (Gb/s)", 9.6)
    for method, result in simulation.methods.items():
        begins_s = result.periods["time_s"] - result.periods["time_s"][0]
        edges_s = np.append(begins_s, simulation.settings.duration_s or 0.0)
        rates = result.periods["data_gbit"] / np.diff(edges_s)
        axes.stairs(rates, edges_s, baseline=None, **line_styles(methods)[method].line)
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    _legend_above(figure, methods)
    return figure


def vehicle_rate(simulation: Simulation) -> Figure:
    """Plot the CDF of the vehicles' mean rates under each method, on an axis that fits them.

    The axis is linear if the rates are of one order of magnitude. Otherwise it is logarithmic, and
    a curve enters it at the share of vehicles whose rate is lower still, or zero.
    """
    figure = _vehicle_cdf(simulation, "rate_mbps", "Mean rate of a vehicle (Mb/s)")
    rates = np.concatenate([each.vehicles["rate_mbps"] for each in simulation.methods.values()])
    axes, rates = figure.axes[0], rates[rates > 0]
    if len(rates) and np.median(rates) < rates.max() / 4:
        lowest = min(np.quantile(rates, 0.01), rates.max() / 10)
        axes.set_xlim(left=0.9 * max(lowest, rates.max() / 1e4))
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_formatter("{x:,g}")
    return figure


def service_time(simulation: Simulation) -> Figure:
    """Plot the CDF of the time for which a vehicle is served under each method."""
    return _vehicle_cdf(simulation, "served_s", "Time for which a vehicle is served (s)")


def covered_per_beam(simulation: Simulation) -> Figure:
    """Plot the CDF of the number of vehicles inside a beam's main lobe under each method."""
    return _beam_cdf(simulation, "covered_per_beam", "Vehicles covered by a beam")


def served_per_beam(simulation: Simulation) -> Figure:
    """Plot the CDF of the number of vehicles that a beam serves under each method."""
    return _beam_cdf(simulation, "served_per_beam", "Vehicles served by a beam")


def _bars(
    simulation: Simulation, metric: str, label: str, scale: float = 1.0, top_in: float = 0.15
) -> Figure:
    """Draw a bar chart of one metric, multiplied by `scale`, with a bar for each method."""
    methods = list(simulation.methods)
    names = list(map(short_label, methods))
    slanted = len(names) * max(map(len, names)) > _LETTERS_ACROSS
    bottom_in = 0.35 + slanted * slanted_height_in(names, 40)
    figure = fixed_figure(4.8, _PLOT_HEIGHT_IN + bottom_in + 0.45)
    size_in = 4.65 - LEFT_MARGIN_IN, _PLOT_HEIGHT_IN + 0.45 - top_in
    axes = style_axes(place_axes(figure, LEFT_MARGIN_IN, bottom_in, *size_in), "", label)
    values = [scale * (simulation.methods[method].metrics[metric] or 0) for method in methods]
    colours = [line_style.colour for line_style in line_styles(methods).values()]
    bars = axes.bar(range(len(names)), values, width=0.65, color=colours, tick_label=names)
    if slanted:
        for name in axes.get_xticklabels():
            name.set(rotation=40, ha="right", rotation_mode="anchor")
    labels = [f"{value:,.0f}" if value >= 100 else f"{value:.3g}" for value in values]
    axes.bar_label(bars, labels, padding=2, bbox={"color": "white", "pad": 0})
    spare = max(3 - len(methods), 0) / 2
    axes.set(xlim=(-0.6 - spare, len(methods) - 0.4 + spare), ylim=(0, 1.1 * max(values) or 1))
    axes.xaxis.grid(False)
    return figure


def _vehicle_cdf(simulation: Simulation, column: str, label: str) -> Figure:
    """Plot the CDF of one column of each method's table of vehicles."""
    curves = {}
    for method, result in simulation.methods.items():
        values = np.sort(result.vehicles[column])
        ranks = np.linspace(0, len(values) - 1, min(len(values), _MOST_POINTS)).round().astype(int)
        curves[method] = values[ranks], (ranks + 1) / max(len(values), 1)
    return _cdf(curves, label, "Share of vehicles")


def _beam_cdf(simulation: Simulation, histogram: str, label: str) -> Figure:
    """Plot the CDF of each method's named histogram of beam time by number of vehicles."""
    curves = {}
    for method, result in simulation.methods.items():
        time_s = getattr(result, histogram)
        curves[method] = np.arange(len(time_s), dtype=float), time_s.cumsum() / (time_s.sum() or 1)
    figure = _cdf(curves, label, "Share of beam time")
    _use_symlog_axis(figure.axes[0])
    return figure


def _use_symlog_axis(axes: Axes) -> None:
    """Make an x axis of counts linear up to 2 and logarithmic above, so that it still shows 0."""
    axes.set_xscale("symlog", linthresh=2, linscale=0.5)
    ticks = [mark * 10**power for power in range(9) for mark in (1, 2, 5)]
    axes.set_xticks([0, *(tick for tick in ticks if tick <= axes.get_xlim()[1])])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter("{x:,.0f}")


def _cdf(curves: dict[str, tuple[Floats, Floats]], x_label: str, y_label: str) -> Figure:
    """Plot a step curve for each method, from its (values, cumulative shares) arrays."""
    figure, axes = _line_chart(list(curves), x_label, f"{y_label} (CDF)", 4.8)
    right = 1.03 * max(values.max(initial=0) for values, _ in curves.values()) or 1.0
    for method, (values, shares) in curves.items():
        x, y = np.r_[0, values, right], np.r_[0, shares, shares.max(initial=0)]
        axes.step(x, y, where="post", **line_styles(curves)[method].line)
    axes.set(xlim=(0, right), ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _legend_above(figure, list(curves))
    return figure


def _line_chart(
    methods: Sequence[str], x_label: str, y_label: str, width_in: float
) -> tuple[Figure, Axes]:
    """Return a blank chart with room above it for a legend of the methods."""
    legend_in = 0.1 + 0.2 * -(-len(methods) // _legend_columns(methods, width_in))
    figure = fixed_figure(width_in, BOTTOM_MARGIN_IN + _PLOT_HEIGHT_IN - 0.1 + legend_in + 0.05)
    size_in = width_in - LEFT_MARGIN_IN - 0.2, _PLOT_HEIGHT_IN - 0.1
    axes = place_axes(figure, LEFT_MARGIN_IN, BOTTOM_MARGIN_IN, *size_in)
    return figure, style_axes(axes, x_label, y_label)


def _legend_columns(methods: Sequence[str], width_in: float) -> int:
    """Return how many columns of a legend of these methods fit the width of a figure."""
    return max(1, int(width_in * 13 / (max(len(short_label(name)) for name in methods) + 5)))


def _legend_above(figure: Figure, methods: Sequence[str]) -> None:
    """Put the legend of the methods in the room that `_line_chart` left for it."""
    figure.legend(
        figure.axes[0].get_legend_handles_labels()[0],
        list(map(short_label, methods)),
        loc="upper center",
        ncols=_legend_columns(methods, figure.get_figwidth()),
        frameon=False,
        fontsize=9,
        columnspacing=0.9,
        handletextpad=0.4,
    )
