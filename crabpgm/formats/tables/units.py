"""Lists the units that tables use, and finds the one that a header names."""

import math
import re
import unicodedata
from collections.abc import Mapping

Units = Mapping[str, tuple[float, str]]
"""For each unit's name, its size in the base unit and its spellings without punctuation."""

LENGTH_UNITS: Units = {
    "m": (1, "m metre metres meter meters"),
    "ft": (0.3048, "ft feet foot"),
    "us-ft": (1200 / 3937, "usft ftus"),
    "km": (1000, "km"),
    "cm": (0.01, "cm"),
}
TIME_UNITS: Units = {
    "seconds": (1, "s sec secs seconds"),
    "milliseconds": (1e-3, "ms msec millis milliseconds"),
    "microseconds": (1e-6, "us μs usec micros microseconds"),
    "nanoseconds": (1e-9, "ns nsec nanos nanoseconds"),
    "minutes": (60, "min mins minutes"),
    "hours": (3600, "h hr hours"),
    "days": (86_400, "d days"),
}
SPEED_UNITS: Units = {
    "m/s": (1, "ms mps mpers msec metrespersecond meterspersecond"),
    "km/h": (1 / 3.6, "kmh kmph kph kmhr kmperh kmperhour kilometresperhour kilometersperhour"),
    "mph": (0.44704, "mph milesperhour"),
    "knots": (1852 / 3600, "kn kt kts knots"),
    "ft/s": (0.3048, "fts fps"),
    "cm/s": (0.01, "cms"),
}
ANGLE_UNITS: Units = {"degrees": (1, "deg degrees"), "radians": (math.degrees(1), "rad radians")}
_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
COMPASS_POINTS_DEG = {name: 22.5 * at for at, name in enumerate(_POINTS.split())}

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W_A-Z\d]+")
_QUANTITY = re.compile(
    r"(height|hgt|ht(?=f)|agl|ground|stamp|time(?!stamp)|epoch|utc|speed|velocity|heading|course|"
    r"easting|northing|^[xyzt](?=ft$|ms$))(in)?(?=[a-z]{2})",
    re.IGNORECASE,
)
"""Words to which a unit may be joined with no change of case, as in HEIGHTFT and timems."""


def unit_in(header: str, units: Units) -> str | None:
    """Return the name of the unit that a header states in whole words, or None.

    The unit ends the header, as in `Speed (km/h)` and `timeMs`. Feet may also stand earlier, as in
    `Height (ft AGL)`.
    """
    text = re.sub("(?i)(ft|feet)(?=agl)", r"\1 ", unicodedata.normalize("NFKC", header[:200]))
    words = [word.lower() for word in _WORD.findall(_QUANTITY.sub(r"\1 ", text))]
    if "ss" in words or "mm" in words:  # The header spells out a clock, such as h:mm:ss.ms.
        return None
    names = {spelling: name for name, (_, listed) in units.items() for spelling in listed.split()}
    endings = ["".join(words[-count:]) for count in (3, 2, 1)]
    feet = [word for word in words if word in ("ft", "feet")]
    return next((names[word] for word in endings + feet if word in names), None)


def metres_per_unit(header: str) -> float:
    """Return the size in metres of the unit of length that a header states, or 1."""
    return LENGTH_UNITS[unit_in(header, LENGTH_UNITS) or "m"][0]
