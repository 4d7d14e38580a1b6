"""A sweep's curves of rate against coverage, one for each method."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from crabpgm.plots.charts import blank_chart, image_names, literal, looks_of
from crabpgm.plots.saving import save_figure
from crabpgm.simulation.estimates import Estimates
from crabpgm.simulation.grid import Point

_STEM = "data-against-coverage"
_MOST_LABELS = 40
_NEAR = 0.03
"""As a share of an axis."""

FIGURE_NAME = image_names([_STEM])


def write_tradeoff(estimates: Estimates, folder: Path, images: str) -> None:
    """Writes nothing if no option is varied."""
    if any(point.varied for point in estimates):
        (folder / "figures").mkdir(exist_ok=True)
        save_figure(data_against_coverage(estimates), folder / "figures" / f"{_STEM}.{images}")


def data_against_coverage(estimates: Estimates) -> Figure:
    """A curve follows a method's last varied option, whose values stand beside its markers."""
    figure, axes = blank_chart("Vehicles served (%)", "Data delivered (Gbit)", 9.6)
    figure.set_figheight(5)
    looks = looks_of(point.method for point in estimates)
    curves: dict[Point, list[Point]] = {}
    for point in estimates:
        curves.setdefault(point._replace(varied=point.varied[:-1]), []).append(point)
    labelled = []
    for curve, points in curves.items():
        x, y = ([estimates[point][name] for point in points] for name in ("coverage", "data_gbit"))
        places = [100 * each.mean for each in x], [each.mean for each in y]
        look, last = looks[curve.method], points[0].varied[-1:]
        graphs = {other.graph for other in curves if other.method == curve.method}
        words = [curve.method, curve.graph * (len(graphs) > 1), curve.setting]
        words += [f"by {key.rpartition('.')[2]}" for key, _ in last]
        label = literal(", ".join(filter(None, words)))
        style: dict[str, Any] = look.line | {"label": label, "lw": 1.2}
        margins = [each.margin for each in y], [100 * each.margin for each in x]
        axes.errorbar(*places, *margins, marker=look.marker, elinewidth=0.6, **style)
        if last and len(estimates) <= _MOST_LABELS:
            values = [str(point.varied[-1][1]) for point in points]
            labelled.append((np.column_stack(places), values, look.colour))
    span = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
    for places_xy, values, colour in labelled:
        # Markers that all but coincide share one label.
        first = (np.abs(places_xy[:, None] - places_xy) < _NEAR * span).all(axis=2).argmax(axis=1)
        for marker in np.unique(first):
            text = literal(", ".join(itertools.compress(values, first == marker)))
            offset: dict[str, Any] = {"xytext": (4, 5), "textcoords": "offset points"}
            axes.annotate(text, tuple(places_xy[marker]), fontsize=8, color=colour, **offset)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    return figure
