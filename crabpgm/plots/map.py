"""Draws the static map of a plan or a schedule: buildings, gNBs, beams and vehicles."""

import warnings
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation

from crabpgm.errors import CrabWarning, InputError
from crabpgm.planning.evaluation import PlanLike
from crabpgm.planning.zones import STATUSES
from crabpgm.plots.explorer import explorer_page
from crabpgm.plots.fonts import find_fonts
from crabpgm.plots.overlay import (
    BEAM_COLOUR,
    BUILDING_COLOUR,
    EDGE_COLOUR,
    OUT_OF_SIGHT_COLOUR,
    PRUNED_COLOUR,
    STYLES,
    Overlay,
    overlay,
)
from crabpgm.plots.saving import save_figure
from crabpgm.radio.buildings import Buildings, oriented
from crabpgm.radio.network import Network
from crabpgm.support.progress import stage
from crabpgm.support.writing import PathLike, suffix_of, write_text

_WIDTH_IN = 12.0
_MOST_LABELS = 80
_LONGEST_LABEL = 12
_FEW_GNBS = 20
"""A map with no more gNBs than this has room for labels twice as long."""


def plot_plan(
    network: Network, plan: PlanLike, ax: Axes | None = None, *, edges: bool = False
) -> Axes:
    """Draw the map of a plan or a schedule: gNBs, beams, and vehicles by rate or cause of outage.

    A beam is drawn out to the farthest vehicle that it serves. A ring marks a vehicle that is
    served although a building stands between it and its gNB.

    Args:
        network: where the plan is scored.
        plan: a `Plan`, or beams by gNB id; or a `Schedule`, or its list of slots.
        ax: the matplotlib axes to draw on. By default, those of a new pyplot figure.
        edges: whether to draw the interaction graph that the plan's method used.

    Returns:
        The axes, in the network's metres.

    Raises:
        InfeasiblePlanError: the gNBs cannot form the beams.
        InputError: an argument is of the wrong kind.

    Examples:
        >>> import crabpgm
        >>> network = crabpgm.generate_city(size=3)
        >>> ax = crabpgm.plot_plan(network, {"g0": [crabpgm.Beam(90, 15)]})
        >>> ax.figure.savefig("map.png")
    """
    if not isinstance(ax, Axes | None):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}")
    shown = overlay(network, plan)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=_size_in(shown), layout="compressed").add_subplot()
    _draw(ax, network, shown, edges)
    find_fonts(ax)
    return ax


def draw_map(network: Network, plan: PlanLike, *, edges: bool = False) -> Figure:
    """Return the map of `plot_plan` on a new figure that pyplot does not manage."""
    shown = overlay(network, plan)
    figure = Figure(figsize=_size_in(shown), layout="compressed")
    _draw(figure.add_subplot(), network, shown, edges)
    return figure


def save_map(network: Network, plan: PlanLike, path: PathLike, *, edges: bool = False) -> None:
    """Save the map of a plan as an image, or as an interactive page if the path ends in `.html`."""
    with stage(f"drawing {path}"):
        if suffix_of(path) in (".html", ".htm"):
            write_text(path, explorer_page(network, plan, edges=edges))
        else:
            save_figure(draw_map(network, plan, edges=edges), path)


def _size_in(shown: Overlay) -> tuple[float, float]:
    """Return the width and height of the figure in inches, to suit the shape of the map."""
    return _WIDTH_IN, 1.7 + (_WIDTH_IN - 1.8) * min(shown.size_m[1] / shown.size_m[0], 1.2)


def _draw(axes: Axes, network: Network, shown: Overlay, edges: bool) -> None:
    """Draw every layer of the map on the axes, with its legend and title.

    With `edges`, the plan's interaction graph is drawn too.
    """
    xlim, ylim = shown.centre[:, None] + shown.size_m[:, None] * [-0.5, 0.5]
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", xlim=xlim, ylim=ylim)
    axes.ticklabel_format(useOffset=False, style="plain")
    width_in = axes.bbox.width / axes.figure.dpi
    scale = float(np.clip(230 * width_in / shown.size_m.max(), 0.3, 2.0))
    keys = [
        _draw_gnbs(axes, network, scale),
        _draw_beams(axes, network, shown),
        *_draw_vehicles(axes, network, shown, scale),
        *(_draw_graph(axes, network, shown) if edges else []),
    ]
    if len(network.buildings):
        axes.add_collection(building_collection(network.buildings, fc=BUILDING_COLOUR, zorder=0))
        keys.append(Patch(color=BUILDING_COLOUR, label="building"))
    below = axes.transAxes + ScaledTranslation(0, -0.5, axes.figure.dpi_scale_trans)
    axes.legend(
        handles=keys,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=max(1, int(width_in / 2)),
        fontsize="small",
        frameon=False,
    )
    joint = ": " if width_in > 7 else "\n"
    axes.set_title(joint.join(filter(None, [shown.method, shown.summary])), parse_math=False)


def _draw_gnbs(axes: Axes, network: Network, scale: float) -> Artist:
    """Draw the gNBs, with their ids if there are few, and return their legend handle.

    `scale` enlarges the markers on a map that has room for them.
    """
    x, y = network.gnb_xy.T
    (drawn,) = axes.plot(x, y, "k^", ms=8 * scale**0.5, mec="white", mew=0.6, zorder=5, label="gNB")
    if len(network.gnb_ids) <= _MOST_LABELS:
        longest = _LONGEST_LABEL * (2 if len(network.gnb_ids) <= _FEW_GNBS else 1)
        for name, position in zip(network.gnb_ids, network.gnb_xy.tolist(), strict=True):
            label = "".join(letter if letter.isprintable() else " " for letter in name)
            axes.annotate(
                label if len(label) <= longest else label[: longest - 1] + "…",
                position,
                xytext=(5, 5),
                textcoords="offset points",
                fontsize=6.5 * scale**0.3,
                parse_math=False,
                path_effects=[withStroke(linewidth=1.5, foreground="white")],
                in_layout=False,
                zorder=6,
            )
    return drawn


def _draw_beams(axes: Axes, network: Network, shown: Overlay) -> Artist:
    """Draw each beam as a wedge, and return their legend handle.

    A held beam is darker the more it tilts, and a schedule's the more slots it is active in.
    """
    wedges = []
    for beam, gnb, reach_m in zip(shown.beams, shown.gnb, shown.reach_m, strict=True):
        angles = np.radians(beam.direction_deg + beam.width_deg * np.linspace(-0.5, 0.5, 9))
        rim = reach_m * np.column_stack([np.cos(angles), np.sin(angles)])
        wedges.append(network.gnb_xy[gnb] + np.vstack([[0, 0], rim]))
    if shown.time_share is not None:
        shades = [(BEAM_COLOUR, opacity) for opacity in shown.beam_opacity.tolist()]
        axes.add_collection(PolyCollection(wedges, fc=shades, lw=0, zorder=2))
        return Patch(fc=(BEAM_COLOUR, 0.3), label="tracking beam, darker with its share of slots")
    tilt_deg = np.array([abs(beam.elevation_deg) for beam in shown.beams])
    fills = [(BEAM_COLOUR, 0.25 + 0.55 * tilt / max(tilt_deg.max(), 1)) for tilt in tilt_deg]
    outline = BEAM_COLOUR, 0.8
    axes.add_collection(PolyCollection(wedges, fc=fills, ec=outline, lw=0.4, zorder=2))
    label = f"beam, darker with tilt (to {tilt_deg.max():g}°)" if tilt_deg.any() else "beam"
    return Patch(fc=(BEAM_COLOUR, 0.25), ec=outline, label=label)


def _draw_vehicles(axes: Axes, network: Network, shown: Overlay, scale: float) -> list[Artist]:
    """Draw served zones coloured by rate and the others by cause, and return the legend handles.

    `scale` enlarges the markers on a map that has room for them.
    """
    area = 12 * scale * np.sqrt(np.minimum(network.vehicles, 100))
    keys: list[Artist] = []
    for status, name in enumerate(STATUSES):
        these, (marker, colour, _) = (shown.zones.status == status) & (area > 0), STYLES[name]
        if not these.any():
            continue
        x, y = network.zone_xy[these].T
        if name == "served":
            norm = LogNorm(*shown.rate_range_mbps)
            dots = axes.scatter(x, y, area[these], shown.zones.rate_mbps[these], norm=norm)
            dots.set(cmap="viridis", edgecolor="0.15", linewidth=0.25 * min(scale, 1), zorder=3)
            low, high = shown.rate_range_mbps
            ticks = LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,))
            bar = axes.figure.colorbar(dots, ax=axes, ticks=ticks, shrink=0.6, pad=0.02)
            bar.set_label("Rate of a vehicle (Mb/s)")
            bar.ax.yaxis.set_major_formatter("{x:g}")
            bar.ax.yaxis.set_minor_formatter(NullFormatter())
        else:
            size = area[these] * (1.8 if marker == "+" else 1)
            axes.scatter(x, y, size, colour, marker=marker, lw=0.9 * (marker in "x+"), zorder=4)
        label = f"{name} ({network.vehicles[these].sum():,})"
        keys.append(Line2D([], [], ls="", marker=marker, ms=5, color=colour, label=label))
    if (hidden := shown.zones.out_of_sight & (area > 0)).any():
        x, y = network.zone_xy[hidden].T
        width = 0.8 * scale**0.5
        axes.scatter(x, y, 3.5 * area[hidden], "none", ec=OUT_OF_SIGHT_COLOUR, lw=width, zorder=2)
        label = f"served out of sight ({network.vehicles[hidden].sum():,})"
        ring = Line2D([], [], ls="", marker="o", mfc="none", mec=OUT_OF_SIGHT_COLOUR, label=label)
        keys.insert(1, ring)
    return keys


def _draw_graph(axes: Axes, network: Network, shown: Overlay) -> list[Artist]:
    """Draw the kept and pruned edges of the interaction graph, and return the legend handles."""
    keys: list[Artist] = []
    for edges, label, colour, dashes, width in (
        (shown.edges, "interaction edge", (EDGE_COLOUR, 0.55), "-", 0.45),
        (shown.pruned_edges, "pruned edge", (PRUNED_COLOUR, 0.8), "--", 0.8),
    ):
        if lines := list(network.gnb_xy[edges]):
            axes.add_collection(LineCollection(lines, color=colour, ls=dashes, lw=width, zorder=1))
            keys.append(Line2D([], [], color=colour[0], ls=dashes, label=f"{label} ({len(lines)})"))
    if not keys:
        message = "the map shows no interaction edges, since its plan or schedule records none"
        warnings.warn(message, CrabWarning, stacklevel=4)
    return keys


def building_collection(buildings: Buildings, **style: Any) -> PolyCollection:
    """Return the buildings as a matplotlib collection in which courtyards are left unfilled."""
    shapes = PolyCollection([rings[0] for rings in buildings.polygons()], **style)
    paths: Any = shapes.get_paths()
    for number, rings in enumerate(buildings.polygons()):
        if len(rings) > 1:
            closed = (Path(np.vstack([ring, ring[0]]), closed=True) for ring in oriented(rings))
            paths[number] = Path.make_compound_path(*closed)
    return shapes
