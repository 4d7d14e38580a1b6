"""Declares the columns of a trace, under the names that loggers, fleets and SUMO give them."""

import re
import sys
import unicodedata
from dataclasses import replace

from crabpgm.formats.limits import MAX_ZONES, check_count
from crabpgm.formats.tables.layouts import POSITION, VELOCITY, Column, TableLayout

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W_A-Z\d]+")
_WHOSE = "(gps|gnss|unix|epoch|posix|utc|gmt|local|device|fix|event|record|recorded|sim|base|"
_WHOSE += "simulation|global|elapsed|location|position|report|sample|log|frame|server|message|msg)"
_TIME_UNIT = "(in)?(s|secs?|seconds|[mμun]s|[mun]sec|(milli|micro|nano)s(econds)?|min|minutes|"
_TIME_UNIT += "h|hours|d|days|iso|iso8601|hhmmss)"
_TIME = "(t|ts|(date(and)?)?time(stamp)?|timeofday|tod|clock|epoch|unix|posix|utc)"
SPEED_UNITS = {
    "m/s": (1.0, "ms mps mpers msec metrespersecond meterspersecond"),
    "km/h": (1 / 3.6, "kmh kmph kph kmhr kmperh kmperhour kilometresperhour kilometersperhour"),
    "mph": (0.44704, "mph milesperhour"),
    "knots": (1852 / 3600, "kn kt kts knots"),
    "ft/s": (0.3048, "fts fps"),
    "cm/s": (0.01, "cms"),
}
"""Each in metres a second, and its spellings."""
_SPEED_UNIT = f"(in)?({'|'.join('|'.join(names.split()) for _, names in SPEED_UNITS.values())})"
_VEHICLE = "(vehicle|veh|car|taxi|cab|bus|truck|trip|track|trajectory|traj|device|unit|ue|node|"
_VEHICLE += "agent|object|driver|tracker|asset|user|probe)"


def _in_sumo(name: str) -> tuple[str, ...]:
    """Return SUMO's possible headers for an attribute, such as `vehicle_x` and `person_x`."""
    tags = ("vehicle", "person", "container")
    return tuple(f"{step}{tag}_{name}" for tag in tags for step in ("", "timestep_"))


def _text(name: str, aliases: tuple[str, ...] = (), pattern: str = "") -> Column:
    """Declare a trace column whose cells are parsed later, by the code for times or velocities."""
    return Column(name, "", "text", (-1e20, 1e20), aliases=aliases, guessed=False, pattern=pattern)


class _TraceLayout(TableLayout):
    @property
    def needs(self) -> list[list[str]]:
        """A lone column of dates is taken to hold the time of day as well."""
        return [[when, *axes] for when in ("time", "date") for axes in (("x", "y"), ("lat", "lon"))]


_X, _Y, _LAT, _LON = POSITION
REPORTS = _TraceLayout(
    "rows",
    (
        replace(
            _text(
                "time",
                ("time_s", "t", "timestep_time", "timestep", "timestamp", "datetime"),
                f"{_WHOSE}{{0,2}}{_TIME}{_WHOSE}?{_TIME_UNIT}?|seconds|milliseconds|millis|"
                "(recorded|created|measured|observed|received|reported|logged)at|(uhr)?zeit|"
                "zeitstempel|zeitpunkt|heure|horodatage|hora|ora|tijd|время|时间|時間|時刻|日時",
            ),
            guessed=True,
        ),
        _text("date", (), f"{_WHOSE}?date{_WHOSE}?|datum|fecha|дата|日期|日付"),
        Column(
            "id",
            "",
            "id",
            aliases=("vehicle_id", "vehicle", *_in_sumo("id")[1:]),
            pattern=f"{_VEHICLE}(id|no|nr|number|name|ref)?|name|vin|imei|(licen[cs]e)?plate|"
            "fahrzeug(id)?|kennzeichen|v[eé]hicule",
        ),
        *(replace(axis, aliases=(*axis.aliases, *_in_sumo(axis.name))) for axis in (_X, _Y)),
        _LAT,
        _LON,
        *(
            _text(axis.name, axis.aliases, f"(v|vel|velocity|speed)({way}){_SPEED_UNIT}?")
            for axis, way in zip(VELOCITY, ("x|east", "y|north"), strict=True)
        ),
        _text(
            "speed",
            _in_sumo("speed"),
            "(gps|ground|vehicle)?(speed|spd|sog|velocity|vel|v|geschwindigkeit|tempo|vitesse|"
            f"velocidad|velocit[aà]|snelheid|скорость|速度)(overground)?{_SPEED_UNIT}?|"
            "kmp?h|kph|mph|mps|knots",
        ),
        _text(
            "heading",
            (*_in_sumo("angle"), "course", "bearing", "angle"),
            "(gps|true|compass|vehicle)?(heading|hdg|course|cog|bearing|azimuth|direction|dir|"
            "angle|yaw|track|compass|orientation|kurs|richtung|cap|rumbo|курс|方位)"
            "(true|overground|oftravel|angle|compass|(from)?north|(in)?(deg(rees)?|rad(ians)?)){0,3}",
        ),
        *(_text(name, _in_sumo(name)) for name in ("type", "lane", "tag")),
    ),
    sys.maxsize,
)
FCD_VEHICLES = TableLayout(
    "vehicles at one time",
    (
        Column("id", "", "id"),
        _X,
        _Y,
        replace(VELOCITY[0], name="speed", default=None),
        Column("angle", "Degrees clockwise from the network's +y."),
    ),
    MAX_ZONES,
    "cut the trace down to a smaller area",
)


def check_frame_size(where: str, count: int) -> None:
    """Refuse more vehicles at one instant than a network may have zones."""
    check_count(where, count, MAX_ZONES, FCD_VEHICLES.plural, FCD_VEHICLES.advice)


def unit_named(header: str, spellings: str) -> bool:
    """Whether a header ends in one of these units, as `Speed (km/h)` and `timeMs` do."""
    words = [word.lower() for word in _WORD.findall(unicodedata.normalize("NFKC", header[:100]))]
    if "ss" in words or "mm" in words:  # A spelling of the clock, such as h:mm:ss.ms.
        return False
    endings = {"".join(words[-count:]) for count in (1, 2, 3)}
    return not endings.isdisjoint(spellings.split())
