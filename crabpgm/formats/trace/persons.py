"""Knows SUMO's tables, in which persons and containers stand in the vehicles' columns."""

import itertools
import re

from crabpgm.formats.records import Records, is_blank
from crabpgm.formats.spelling import note, squeezed, warn

_DEFAULT_TYPES = ("DEFAULT_PEDTYPE", "DEFAULT_CONTAINERTYPE")
_ATTRIBUTES = frozenset(
    [
        "time",
        "id",
        "x",
        "y",
        "z",
        "angle",
        "type",
        "speed",
        "pos",
        "poslat",
        "lane",
        "edge",
        "slope",
        "signals",
        "acceleration",
        "accelerationlat",
        "distance",
        "odometer",
        "speedlat",
        "vehicle",
        "tag",
    ]
)
_ON_FOOT = re.compile(r"(?:^|_)(?:ped|pedestrian|person)(?:_|$)")
_LANE = re.compile(r"\S+_\d\d?")


def is_from_sumo(batch: Records) -> bool:
    """By headers made from the tags of the XML, or by plain ones and the names of its lanes."""
    headers = {name: squeezed(header) for name, header in batch.headers.items()}
    if headers.get("time") == "timesteptime" or headers.get("heading") == "vehicleangle":
        return True
    names = {*headers.values(), *map(squeezed, batch.extras)}
    if names >= {"time", "x", "y"}:
        if len(names & {"angle", "pos", "lane", "edge", "slope"}) > 2:
            return True
        lanes = {str(lane) for lane in batch.cells.get("lane", ()) if not is_blank(lane)}
        if lanes and all(map(_LANE.fullmatch, lanes)) and names <= _ATTRIBUTES:
            return True
    return any(str(kind).startswith("DEFAULT_") for kind in batch.cells.get("type", ())[:100])


class Persons:
    """Finds their rows, a batch at a time. A person is on no lane.

    Nor is a vehicle of the mesoscopic model: where no row has a lane, the type's name decides.
    """

    def __init__(self) -> None:
        self._by_lane = self._in_doubt = self._blind = False
        self._names: set[object] = set()

    def rows(self, batch: Records) -> list[bool]:
        kinds = list(map(str, batch.column("type")))
        by_lane = self._by_lane = self._by_lane or batch.has("lane")
        on_foot = {
            kind
            for kind in set(kinds)
            if kind in _DEFAULT_TYPES or (not by_lane and _ON_FOOT.search(kind))
        }
        if not (by_lane or batch.has("tag")):
            self._blind |= batch.has("id")
            self._in_doubt |= bool(on_foot) or "person_" in batch.headers.get("id", "")
        found = [
            kind in on_foot or tag in ("person", "container") or (by_lane and is_blank(lane))
            for kind, tag, lane in zip(kinds, *map(batch.column, ("tag", "lane")), strict=True)
        ]
        self._names.update(map(str, itertools.compress(batch.column("id"), found)))
        return found

    def explain(self, where: str) -> None:
        if count := len(self._names - {"", "None"}):
            note(f"{where}: left out {count:,} of its ids, as persons or containers")
        if self._in_doubt:
            warn(
                f"{where}: there are persons, and no lanes to tell them from vehicles, so only "
                "those of a type such as DEFAULT_PEDTYPE are left out; add sumo "
                "--person-fcd-output FILE to keep them apart"
            )
        elif self._blind and not self._by_lane:
            note(f"{where}: with no lanes to tell persons by, every id is taken for a vehicle")
