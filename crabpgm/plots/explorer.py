"""Builds the interactive map of a plan or a schedule, as one self-contained HTML page."""

import base64
import hashlib
import json
import math
import string
from importlib import resources
from typing import Any

import numpy as np

from crabpgm.formats.gis.projection import Projection
from crabpgm.planning.evaluation import PlanLike
from crabpgm.planning.zones import STATUSES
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
from crabpgm.radio.network import Network
from crabpgm.support.arrays import Floats

_SHADES = 32


def explorer_page(network: Network, plan: PlanLike, *, edges: bool = False) -> str:
    """Return the HTML of the interactive map, with its script and data embedded.

    The interaction graph is a layer that starts hidden, unless `edges` is true.
    """
    folder = resources.files(__package__)
    page, drawing, controls = (
        (folder / f"explorer{part}").read_text("utf-8")
        for part in (".html", "_drawing.js", "_controls.js")
    )
    script = drawing + controls
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    content = _data(network, overlay(network, plan)) | {"show_edges": edges}
    data = json.dumps(content, separators=(",", ":"))
    # With no "<" in it, no id can end the element. The page's policy lets only our script run.
    return string.Template(page).substitute(
        data=data.replace("<", r"\u003c"), script=script, script_hash=f"sha256-{digest}"
    )


def _data(network: Network, shown: Overlay) -> dict[str, Any]:
    """Return the JSON data that the page draws: gNBs, beams, zones, buildings and legend."""
    from matplotlib import colormaps, colors

    report, filled = shown.zones, np.flatnonzero(network.vehicles)
    share = report.time_share
    low, high = shown.rate_range_mbps
    shade = np.log(np.clip(report.rate_mbps, low, high) / low) / math.log(high / low)
    beam_index = np.full(report.assignment.size + 1, -1)  # The last entry is for no beam.
    beam_index[shown.position] = np.arange(len(shown.position))
    vehicles = np.bincount(report.status, network.vehicles, len(STATUSES))

    def places(xy: Floats) -> dict[str, Any]:
        """Return positions as x and y lists, in metres from the centre of the map."""
        return dict(zip("xy", (xy - shown.centre).round(2).T.tolist(), strict=True))

    def steps(outline: Floats) -> Any:
        """Encode a building's outline compactly, as differences between corners in centimetres."""
        centimetres = np.rint(100 * (outline - shown.centre)).astype(np.int64)
        return np.diff(centimetres, axis=0, prepend=0).ravel().tolist()

    angles = ["direction_deg", "width_deg"] + ["elevation_deg"] * (network.radio.geometry == "3d")
    noun = "Plan" if share is None else "Schedule"
    return {
        "title": f"{noun} by {shown.method}" if shown.method else noun,
        "metrics": shown.summary,
        "width_m": shown.size_m[0],
        "height_m": shown.size_m[1],
        "beam_colour": BEAM_COLOUR,
        "building_colour": BUILDING_COLOUR,
        "out_of_sight_colour": OUT_OF_SIGHT_COLOUR,
        "graphs": [
            {"name": "interaction edges", "colour": EDGE_COLOUR, "ends": shown.edges.tolist()},
            {"name": "pruned edges", "colour": PRUNED_COLOUR, "ends": shown.pruned_edges.tolist()},
        ],
        "palette": [colors.to_hex(c) for c in colormaps["viridis"](np.linspace(0, 1, _SHADES))],
        "ticks": [
            _rate_label(low),
            _rate_label(math.sqrt(low * high)),
            f"{_rate_label(high)} Mb/s",
        ],
        "kinds": [
            {"name": name, "vehicles": count, **STYLES[name]._asdict()}
            for name, count in zip(STATUSES, vehicles.tolist(), strict=True)
        ],
        "gnbs": {"id": network.gnb_ids, **places(network.gnb_xy)},
        "beams": {
            "gnb": shown.gnb.tolist(),
            **{name: [getattr(beam, name) for beam in shown.beams] for name in angles},
            "bearing_deg": _bearings_deg(network, shown),
            "opacity": shown.beam_opacity.round(2).tolist(),
            "time_share": None if shown.time_share is None else shown.time_share.round(4).tolist(),
            "reach_m": shown.reach_m.round(1).tolist(),
            "vehicles": shown.vehicles.tolist(),
            "rate_gbps": shown.rate_gbps.round(5).tolist(),
        },
        "zones": {
            "id": [network.zone_ids[zone] for zone in filled],
            **places(network.zone_xy[filled]),
            "vehicles": network.vehicles[filled].tolist(),
            "kind": report.status[filled].tolist(),
            "beam": beam_index[report.serving[filled, 0]].tolist(),
            "interferer": report.interferer[filled].tolist(),
            "sinr_db": [
                value if math.isfinite(value) else None
                for value in report.sinr_db[filled].round(3).tolist()
            ],
            "rate_mbps": report.rate_mbps[filled].round(3).tolist(),
            "out_of_sight": report.out_of_sight[filled].astype(np.int64).tolist(),
            "time_share": None if share is None else share[filled].round(4).tolist(),
            "shade": np.rint(shade[filled] * (_SHADES - 1)).astype(np.int64).tolist(),
        },
        "buildings": [list(map(steps, rings)) for rings in network.buildings.polygons()],
    }


def _bearings_deg(network: Network, shown: Overlay) -> list[float] | None:
    """Return each beam's compass bearing from true north, or None if the network has no `crs`."""
    if not network.crs or not shown.beams:
        return None
    directions_deg = np.array([beam.direction_deg for beam in shown.beams], np.float64)
    bearings_deg = Projection(network.crs).azimuths_deg(network.gnb_xy[shown.gnb], directions_deg)
    return [round(bearing, 1) % 360 for bearing in bearings_deg.tolist()]


def _rate_label(rate_mbps: float) -> str:
    """Format a rate for a tick of the colour scale."""
    return f"{rate_mbps:,.0f}" if rate_mbps >= 10 else f"{rate_mbps:.2g}"
