"""The map of a plan: buildings, gNBs, beams, vehicles by rate, and the interaction graph."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, NullFormatter

from crabpgm.planning.plan import Inference, Plan
from crabpgm.radio.beams import OFF
from crabpgm.radio.network import Network
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Floats, Ints

_BUILDING, _BEAM, _EDGE, _PRUNED, _UNSERVED = "#dcdcdc", "#E69F00", "#6f9fd0", "#CC2299", "#D00000"
_WIDTH_IN = 12.0
_MOST_LABELS = 80
_LONGEST_LABEL = 12


def draw_map(network: Network, plan: Plan) -> Figure:
    """A beam is drawn out to the farthest vehicle that it serves."""
    points = np.concatenate([network.gnb_xy, network.zone_xy])
    span_m = max(float(np.ptp(points, axis=0).max()), 100.0)
    half_m = np.maximum(np.ptp(points, axis=0), 0.4 * span_m) / 2 + 0.04 * span_m
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    height_in = 1.5 + (_WIDTH_IN - 1.8) * min(half_m[1] / half_m[0], 1.2)
    figure = Figure(figsize=(_WIDTH_IN, height_in), layout="compressed")
    axes = figure.add_subplot(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.set(xlim=middle[0] + half_m[0] * np.array([-1, 1]))
    axes.set(ylim=middle[1] + half_m[1] * np.array([-1, 1]))
    axes.ticklabel_format(useOffset=False, style="plain")

    scorer = Scorer(network)
    choice = scorer.codebook.encode(plan.beams)
    scale = float(np.clip(2000 / span_m, 0.3, 2.0))
    keys = [
        _draw_gnbs(axes, network, scale),
        _draw_beams(axes, scorer, choice, 0.015 * span_m),
        *_draw_vehicles(axes, network, scorer.rates_bps(choice) / 1e6, scale),
        *(_draw_graph(axes, network, plan.inference) if plan.inference else []),
    ]
    if len(network.buildings):
        axes.add_collection(PolyCollection(network.buildings.outlines(), fc=_BUILDING, zorder=0))
        keys.append(Patch(color=_BUILDING, label="building"))
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    if metrics := plan.metrics:
        axes.set_title(
            f"{plan.method}: {metrics.total_rate_gbps:.1f} Gb/s, "
            f"{metrics.coverage:.1%} of vehicles served, utility {metrics.utility:.1f}",
            parse_math=False,
        )
    return figure


def _draw_gnbs(axes: Axes, network: Network, scale: float) -> Artist:
    x, y = network.gnb_xy.T
    (drawn,) = axes.plot(x, y, "k^", ms=8 * scale**0.5, mec="white", mew=0.6, zorder=5, label="gNB")
    if len(network.gnb_ids) <= _MOST_LABELS:
        for name, position in zip(network.gnb_ids, network.gnb_xy.tolist(), strict=True):
            label = "".join(letter if letter.isprintable() else " " for letter in name)
            axes.annotate(
                label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…",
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


def _draw_beams(axes: Axes, scorer: Scorer, choice: Ints, shortest_m: float) -> Artist:
    network, reception = scorer.network, scorer.receive(choice)
    zone, rank = np.nonzero((reception.serving >= 0) & (reception.efficiency > 0)[:, None])
    serving = reception.serving[zone, rank]
    distance_m = np.hypot(*(network.zone_xy[zone] - network.gnb_xy[serving // choice.shape[1]]).T)
    reach_m = np.full(choice.size, shortest_m)
    np.maximum.at(reach_m, serving, distance_m + shortest_m / 4)
    wedges = []
    for index in np.flatnonzero(choice != OFF):
        direction_deg, width_deg = scorer.codebook.beam(int(choice.flat[index]))
        angles = np.radians(direction_deg + width_deg * np.linspace(-0.5, 0.5, 9))
        rim = reach_m[index] * np.column_stack([np.cos(angles), np.sin(angles)])
        wedges.append(network.gnb_xy[index // choice.shape[1]] + np.vstack([[0, 0], rim]))
    fill, outline = (_BEAM, 0.25), (_BEAM, 0.8)
    axes.add_collection(PolyCollection(wedges, fc=fill, ec=outline, lw=0.4, zorder=2))
    return Patch(fc=fill, ec=outline, label="beam")


def _draw_vehicles(axes: Axes, network: Network, rate_mbps: Floats, scale: float) -> list[Artist]:
    area = 12 * scale * np.sqrt(np.minimum(network.vehicles, 100))
    served, unserved = (rate_mbps > 0) & (area > 0), (rate_mbps == 0) & (area > 0)
    keys: list[Artist] = []
    if served.any():
        top = float(rate_mbps[served].max())
        norm = LogNorm(min(float(np.quantile(rate_mbps[served], 0.01)), top / 10), top)
        x, y = network.zone_xy[served].T
        dots = axes.scatter(x, y, area[served], rate_mbps[served], norm=norm, zorder=4)
        dots.set(cmap="viridis", edgecolor="0.15", linewidth=0.25 * min(scale, 1))
        ticks = LogLocator(subs=(1, 2, 5) if norm.vmin and top < 1e3 * norm.vmin else (1,))
        bar = axes.figure.colorbar(dots, ticks=ticks, format="{x:g}", shrink=0.6, pad=0.02)
        bar.set_label("Rate of a vehicle (Mb/s)")
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
        keys.append(Line2D([], [], ls="", marker="o", ms=5, color="#21918c", label="vehicle"))
    if unserved.any():
        x, y = network.zone_xy[unserved].T
        crosses = axes.scatter(x, y, area[unserved], _UNSERVED, marker="x", lw=0.8, zorder=3)
        crosses.set_label("not served")
        keys.append(crosses)
    return keys


def _draw_graph(axes: Axes, network: Network, inference: Inference) -> list[Artist]:
    position = dict(zip(network.gnb_ids, network.gnb_xy, strict=True))
    pruned = set(map(frozenset, inference.pruned_edges))
    kept = [edge for edge in inference.edges if frozenset(edge) not in pruned]
    keys: list[Artist] = []
    for edges, label, colour, dashes, width in (
        (kept, "interaction edge", (_EDGE, 0.55), "-", 0.45),
        (inference.pruned_edges, "pruned edge", (_PRUNED, 0.8), "--", 0.8),
    ):
        if edges:
            lines = [np.array([position[g], position[h]]) for g, h in edges]
            axes.add_collection(LineCollection(lines, color=colour, ls=dashes, lw=width, zorder=1))
            keys.append(Line2D([], [], color=colour[0], ls=dashes, label=f"{label} ({len(edges)})"))
    return keys
