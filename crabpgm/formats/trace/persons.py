"""Knows SUMO's tables, in which persons and containers stand in the vehicles' columns."""

import re

from crabpgm.formats.records import Records, is_blank
from crabpgm.formats.spelling import squeezed

_DEFAULT_TYPES = ("DEFAULT_PEDTYPE", "DEFAULT_CONTAINERTYPE")
_ON_FOOT = re.compile(r"(?:^|_)(?:ped|pedestrian|person)(?:_|$)")


def is_from_sumo(batch: Records) -> bool:
    """By its headers: those made from the tags of the XML, or the plain names of attributes."""
    headers = {name: squeezed(header) for name, header in batch.headers.items()}
    if headers["time"] == "timesteptime" or headers.get("heading") == "vehicleangle":
        return True
    names = {*headers.values(), *map(squeezed, batch.extras)}
    if names >= {"time", "x", "y"} and len(names & {"angle", "pos", "lane", "edge", "slope"}) > 2:
        return True
    return any(str(kind).startswith("DEFAULT_") for kind in batch.cells.get("type", ())[:100])


def not_vehicles(batch: Records) -> list[bool]:
    """A person is on an edge and on no lane.

    So is a vehicle of the mesoscopic model: where no row has a lane, the type's name decides.
    """
    kinds, by_lane = list(map(str, batch.column("type"))), batch.has("lane")
    on_foot = {
        kind
        for kind in set(kinds)
        if kind in _DEFAULT_TYPES or (not by_lane and _ON_FOOT.search(kind))
    }
    rows = zip(kinds, *map(batch.column, ("tag", "lane", "edge")), strict=True)
    return [
        kind in on_foot
        or tag in ("person", "container")
        or (by_lane and is_blank(lane) and not is_blank(edge))
        for kind, tag, lane, edge in rows
    ]
