"""Draws the charts of a report that compare the methods of a simulation side by side."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from crabpgm.plots.charts import blank_chart, escape_label, line_styles
from crabpgm.simulation.results import Simulation
from crabpgm.support.arrays import Floats

_MOST_POINTS = 2000
_LETTERS_ACROSS = 46


def data_delivered(simulation: Simulation) -> Figure:
    """Draw a bar chart of the total data that each method delivered."""
    return _bars(simulation, "data_gbit", "Data delivered (Gbit)")


def coverage(simulation: Simulation) -> Figure:
    """Draw a bar chart of each method's coverage, with a line at the share that is in range."""
    figure = _bars(simulation, "coverage", "Vehicles served (%)", scale=100)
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
    """Draw a bar chart of each method's message bytes, labelled with its number of messages."""
    figure = _bars(simulation, "message_bytes", "Exchanged between gNBs (MB)", scale=1e-6)
    labels = [
        f"{escape_label(method)}\n{result.metrics['messages']:,}"
        for method, result in simulation.methods.items()
    ]
    figure.axes[0].set_xticks(range(len(labels)), labels)
    figure.axes[0].set_xlabel("Messages")
    return figure


def rate_over_time(simulation: Simulation) -> Figure:
    """Plot each method's total rate in each decision period."""
    figure, axes = blank_chart("Time from the start (s)", "Total rate (Gb/s)", width_in=9.6)
    for method, result in simulation.methods.items():
        begins_s = result.periods["time_s"] - result.periods["time_s"][0]
        edges_s = np.append(begins_s, simulation.settings.duration_s or 0.0)
        rates = result.periods["data_gbit"] / np.diff(edges_s)
        axes.stairs(rates, edges_s, baseline=None, **line_styles(simulation.methods)[method].line)
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    _legend_above(figure)
    return figure


def vehicle_rate(simulation: Simulation) -> Figure:
    """Plot the CDF of the vehicles' mean rates under each method."""
    figure = _vehicle_cdf(simulation, "rate_mbps", "Mean rate of a vehicle (Mb/s)")
    _use_symlog_axis(figure.axes[0], linear_up_to=10, marks=(1, 3))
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


def _bars(simulation: Simulation, metric: str, label: str, scale: float = 1.0) -> Figure:
    """Draw a bar chart of one metric, multiplied by `scale`, with a bar for each method."""
    figure, axes = blank_chart("", label)
    methods = list(simulation.methods)
    values = [scale * (simulation.methods[method].metrics[metric] or 0) for method in methods]
    colours = [line_style.colour for line_style in line_styles(methods).values()]
    bars = axes.bar(list(map(escape_label, methods)), values, width=0.65, color=colours)
    if len(methods) * max(map(len, methods)) > _LETTERS_ACROSS:
        for name in axes.get_xticklabels():
            name.set(rotation=30, ha="right", rotation_mode="anchor")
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
    _use_symlog_axis(figure.axes[0], linear_up_to=2, marks=(1, 2, 5))
    return figure


def _use_symlog_axis(axes: Axes, linear_up_to: float, marks: tuple[int, ...]) -> None:
    """Make the x axis logarithmic above `linear_up_to`, with ticks at `marks` in each decade."""
    axes.set_xscale("symlog", linthresh=linear_up_to, linscale=0.5)
    ticks = [mark * 10**power for power in range(9) for mark in marks]
    axes.set_xticks([0, *(t for t in ticks if linear_up_to / 2 <= t <= axes.get_xlim()[1])])
    axes.xaxis.set_major_formatter("{x:,.0f}")


def _cdf(curves: dict[str, tuple[Floats, Floats]], x_label: str, y_label: str) -> Figure:
    """Plot a step curve for each method, from its (values, cumulative shares) arrays."""
    figure, axes = blank_chart(x_label, f"{y_label} (CDF)")
    right = 1.03 * max(values.max(initial=0) for values, _ in curves.values()) or 1.0
    for method, (values, shares) in curves.items():
        x, y = np.r_[0, values, right], np.r_[0, shares, shares.max(initial=0)]
        axes.step(x, y, where="post", **line_styles(curves)[method].line)
    axes.set(xlim=(0, right), ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _legend_above(figure)
    return figure


def _legend_above(figure: Figure) -> None:
    """Put the legend above a figure, in as many columns as fit its width."""
    longest = max(map(len, figure.axes[0].get_legend_handles_labels()[1]))
    figure.legend(
        loc="outside upper center",
        ncols=max(1, int(figure.get_figwidth() * 13 / (longest + 5))),
        frameon=False,
        fontsize=9,
        columnspacing=0.9,
        handletextpad=0.4,
    )
