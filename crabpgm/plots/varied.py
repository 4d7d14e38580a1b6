"""Draws a sweep's results against each setting that it varies, with a curve for each method."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from crabpgm.experiments.estimates import Estimates
from crabpgm.experiments.grid import GridPoint
from crabpgm.plots.charts import escape_label, line_styles, style_axes
from crabpgm.plots.saving import IMAGE_FORMATS, save_figure

FIGURE_NAMES = rf"figures/results-against-\w+\.({'|'.join(IMAGE_FORMATS)})"

_PANELS = {
    "data_gbit": ("Data delivered (Gbit)", 1),
    "coverage": ("Vehicles served (%)", 100),
    "p5_rate_mbps": ("5th percentile of rate (Mb/s)", 1),
}
"""Each panel shows one metric, with this label and multiplied by this factor."""


def write_varied(estimates: Estimates, folder: Path, images: str) -> None:
    """Save a chart of the results against each varied setting in a folder."""
    for setting in dict.fromkeys(name for point in estimates for name in point.values):
        (folder / "figures").mkdir(exist_ok=True)
        stem = "results-against-" + re.sub(r"\W", "_", setting)
        save_figure(results_against(estimates, setting), folder / "figures" / f"{stem}.{images}")


def results_against(estimates: Estimates, setting: str) -> Figure:
    """Plot data, coverage and the 5th percentile rate against one setting, with 95% intervals.

    There is a curve for each method and each combination of the other varied settings. A method to
    which the setting does not apply is a flat line.
    """
    curves: dict[GridPoint, list[GridPoint]] = {}
    for point in estimates:
        others = tuple(item for item in point.values.items() if item[0] != setting)
        curves.setdefault(point._replace(varied=others), []).append(point)
    x_of = _positions([str(each.values[setting]) for each in estimates if setting in each.values])
    labels = {curve: curve_label(curve, list(curves)) for curve in curves}
    styles = line_styles(labels.values())
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    panels = figure.subplots(1, len(_PANELS))
    for axes, (metric, (label, scale)) in zip(panels, _PANELS.items(), strict=True):
        for curve, points in curves.items():
            style = styles[labels[curve]]
            found = {each: estimates[each][metric] for each in points if metric in estimates[each]}
            if found and setting not in points[0].values:
                axes.axhline(scale * found[points[0]].mean, **style.line)
            elif found:
                markers = sorted(
                    (x_of[str(point.values[setting])], scale * each.mean, scale * each.margin)
                    for point, each in found.items()
                )
                bars: dict[str, Any] = {"marker": style.marker, "elinewidth": 0.8, "capsize": 2}
                axes.errorbar(*zip(*markers, strict=True), **bars, **style.line)
        style_axes(axes, escape_label(setting), label)
        axes.set_ylim(0, 1.03 * axes.get_ylim()[1])
        axes.set_xticks(list(x_of.values()), list(map(escape_label, x_of)))
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def _positions(values: Sequence[str]) -> dict[str, float]:
    """Return the x coordinate of each value of a setting.

    Numbers are placed to scale, unless their labels would collide. Then, like text, they are spaced
    evenly.
    """
    distinct = list(dict.fromkeys(values))
    try:
        distinct.sort(key=float)
    except ValueError:
        distinct = list(dict.fromkeys(values))
    else:
        x = list(map(float, distinct))
        if all(b - a > (x[-1] - x[0]) / 12 for a, b in itertools.pairwise(x)):
            return dict(zip(distinct, x, strict=True))
    return {value: float(place) for place, value in enumerate(distinct)}


def curve_label(curve: GridPoint, curves: Sequence[GridPoint]) -> str:
    """Return the name of one of a chart's `curves`, with its graph if its method has several."""
    graphs = {other.graph for other in curves if other.method == curve.method}
    return ", ".join(filter(None, [curve.method, curve.graph * (len(graphs) > 1), curve.setting]))
