"""Draws how the density of the interaction graph affects data and iterations in a sweep."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crabpgm.experiments.estimates import Estimate, Estimates
from crabpgm.experiments.grid import GridPoint
from crabpgm.plots.charts import blank_chart, escape_label, image_names, line_styles
from crabpgm.plots.saving import save_figure

_STEMS = ("data-against-degree", "iterations-against-threshold")
_THRESHOLDS = {"overlap": "Coverage overlap threshold", "distance_m": "Distance threshold (m)"}
_COLOURS = {"coverage": "#D55E00", "distance": "#56B4E9", "los": "#CC79A7"}
_MIXED_COLOURS = ("#000000", "#7F7F7F", "#8C564B", "#6A3D9A")

FIGURE_NAMES = image_names(_STEMS)


def write_connectivity(estimates: Estimates, folder: Path, images: str) -> None:
    """Save both connectivity figures in a folder, unless no method of the sweep uses a graph."""
    if any(point.criteria for point in estimates):
        (folder / "figures").mkdir(exist_ok=True)
        figures = data_against_degree(estimates), iterations_against_threshold(estimates)
        for stem, figure in zip(_STEMS, figures, strict=True):
            save_figure(figure, folder / "figures" / f"{stem}.{images}")


def data_against_degree(estimates: Estimates) -> Figure:
    """Plot data against the graph's mean degree. Methods without a graph are flat lines."""
    figure, axes = blank_chart("Mean degree of the interaction graph", "Data delivered (Gbit)", 7.5)
    styles = line_styles(point.method for point in estimates)
    curves: dict[GridPoint, list[tuple[float, Estimate]]] = {}
    for point, found in estimates.items():
        if point.criteria:
            marker = found["mean_degree"].mean, found["data_gbit"]
            curves.setdefault(point._replace(overlap=None, distance_m=None), []).append(marker)
        else:
            line: dict[str, Any] = styles[point.method].line | {"label": _label(point)}
            axes.axhline(found["data_gbit"].mean, **line)
    _draw(axes, curves, estimates)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    return figure


def iterations_against_threshold(estimates: Estimates) -> Figure:
    """Plot iterations per plan against the graph's threshold, with a panel for each kind."""
    kinds = [kind for kind in _THRESHOLDS if any(getattr(p, kind) is not None for p in estimates)]
    figure = Figure(figsize=(4.8 * max(len(kinds), 1), 3.9), layout="constrained")
    panels = figure.subplots(1, max(len(kinds), 1), sharey=True, squeeze=False)[0]
    for kind, axes in zip(kinds or [""], panels, strict=True):
        curves: dict[GridPoint, list[tuple[float, Estimate]]] = {}
        for point, found in estimates.items():
            if point.criteria and (threshold := getattr(point, kind, 0.0)) is not None:
                curve = GridPoint(
                    **{name: v for name, v in point._asdict().items() if name != kind}
                )
                curves.setdefault(curve, []).append((threshold, found["iterations"]))
        _draw(axes, curves, estimates)
        axes.set(xlabel=_THRESHOLDS.get(kind, "No threshold"), axisbelow=True)
        axes.grid(color="0.9")
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=9)
    panels[0].set(ylabel="Iterations per plan", ylim=(0, 1.1 * panels[0].get_ylim()[1]))
    return figure


def _draw(
    axes: Axes, curves: Mapping[GridPoint, list[tuple[float, Estimate]]], estimates: Estimates
) -> None:
    """Draw each curve of (x, estimate) pairs with error bars, coloured by its graph criteria."""
    mixed = sorted({point.criteria or "" for point in estimates} - {"", *_COLOURS})
    colours = _COLOURS | dict(zip(mixed, _MIXED_COLOURS, strict=False))
    styles = line_styles(point.method for point in estimates)
    for curve, markers in curves.items():
        markers = sorted(markers, key=lambda marker: marker[0])
        axes.errorbar(
            [x for x, _ in markers],
            [each.mean for _, each in markers],
            [each.margin for _, each in markers],
            color=colours[curve.criteria or ""],
            marker=styles[curve.method].marker,
            linestyle=styles[curve.method].dashes,
            linewidth=1,
            capsize=2,
            label=_label(curve),
        )


def _label(point: GridPoint) -> str:
    """Return the legend label of a grid point: its method, graph and varied settings."""
    return escape_label(", ".join(filter(None, [point.method, point.graph, point.setting])))
