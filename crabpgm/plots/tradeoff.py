"""Draws the trade-off between data and coverage in a sweep, with a curve for each method."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from crabpgm.experiments.estimates import Estimates
from crabpgm.experiments.grid import GridPoint
from crabpgm.plots.charts import blank_chart, escape_label, image_names, line_styles
from crabpgm.plots.saving import save_figure
from crabpgm.plots.varied import curve_label
from crabpgm.support.arrays import Floats

_STEM = "data-against-coverage"
_MOST_LABELS = 40
_NEAR = 0.03
"""Markers that are closer than this fraction of both axes share one label."""

FIGURE_NAME = image_names([_STEM])


def write_tradeoff(estimates: Estimates, folder: Path, images: str) -> None:
    """Save the chart of data against coverage in a folder, unless the sweep varies no setting."""
    if any(point.varied for point in estimates):
        (folder / "figures").mkdir(exist_ok=True)
        save_figure(data_against_coverage(estimates), folder / "figures" / f"{_STEM}.{images}")


def data_against_coverage(estimates: Estimates) -> Figure:
    """Plot data against coverage, with a curve along each method's last varied setting."""
    figure, axes = blank_chart("Vehicles served (%)", "Data delivered (Gbit)", 9.6)
    figure.set_figheight(5)
    curves: dict[GridPoint, list[GridPoint]] = {}
    for point in estimates:
        curves.setdefault(point._replace(varied=point.varied[:-1]), []).append(point)
    names = {curve: curve_label(curve, list(curves)) for curve in curves}
    styles = line_styles(names.values())
    marked: list[tuple[float, float]] = []
    values: list[tuple[str, str]] = []
    for curve, points in curves.items():
        x, y = ([estimates[point][name] for point in points] for name in ("coverage", "data_gbit"))
        marker_xy = [100 * each.mean for each in x], [each.mean for each in y]
        line_style, last = styles[names[curve]], points[0].varied[-1:]
        along = "".join(f", by {key.rpartition('.')[2]}" for key, _ in last)
        label = escape_label(names[curve] + along)
        style: dict[str, Any] = line_style.line | {"label": label, "lw": 1.2}
        margins = [each.margin for each in y], [100 * each.margin for each in x]
        axes.errorbar(*marker_xy, *margins, marker=line_style.marker, elinewidth=0.6, **style)
        if last:
            marked += zip(*marker_xy, strict=True)
            values += [(label, str(point.varied[-1][1])) for point in points]
    if 0 < len(values) <= _MOST_LABELS:
        _label_markers(axes, np.array(marked), values)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    return figure


def _label_markers(axes: Axes, marker_xy: Floats, values: list[tuple[str, str]]) -> None:
    """Write a setting's value beside each marker, with one label for markers that nearly coincide.

    `values` holds the name of each marker's curve and the text of its value.
    """
    span = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
    near = (np.abs(marker_xy[:, None] - marker_xy) < _NEAR * span).all(axis=2)
    alike = np.array([[a[0] == b[0] or a[1] == b[1] for b in values] for a in values])
    first = (near & alike).argmax(axis=1)
    for marker in np.unique(first):
        texts = dict.fromkeys(value for _, value in itertools.compress(values, first == marker))
        axes.annotate(
            escape_label(", ".join(texts)),
            tuple(marker_xy[first == marker].max(axis=0)),
            xytext=(0, 8),
            ha="center",
            textcoords="offset points",
            fontsize=8,
            path_effects=[withStroke(linewidth=3, foreground="white")],
        )
