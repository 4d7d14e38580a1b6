"""Holds what the user has said about a table, which replaces the readers' guesses."""

import contextlib
import datetime
import re
import shlex
import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from crabpgm.errors import InputError
from crabpgm.formats.keys import suggest_name
from crabpgm.formats.messages import quoted
from crabpgm.formats.tables.units import ANGLE_UNITS, LENGTH_UNITS, SPEED_UNITS, TIME_UNITS, unit_in

ABSENT = "none"
"""The header which says that a table has no such column."""
TIME_FORMATS = ("dmy", "mdy", "ymd", "hhmmss", "clock", "elapsed")
_ORDERED_POSITIONS = ("lat_lon", "lon_lat")
_UNITS = {
    "xy": LENGTH_UNITS,
    "z": LENGTH_UNITS,
    "time": TIME_UNITS,
    "speed": SPEED_UNITS,
    "heading": ANGLE_UNITS,
}


@dataclass(frozen=True)
class Overrides:
    """The columns, units, time format and time zone that the user has given for one table."""

    columns: Mapping[str, Any] = field(default_factory=dict)
    """For each column's name, its header, its position counted from 1, or `ABSENT`."""
    units: Mapping[str, str] = field(default_factory=dict)
    time_format: str | None = None
    time_zone: str | None = None
    prefix: str | None = ""
    """What precedes a column's name on the command line, such as `zones.`; None in Python."""

    def option(self, option: str, value: str = "", name: str = "") -> str:
        """Spell an option as this user would type it, such as `--column id=HEADER`, for a hint."""
        if self.prefix is not None:
            setting = f"{self.prefix}{name}={value}" if name else value
            return f"--{option.replace('_', '-')} {setting and shlex.quote(setting)}".strip()
        if name:
            return f"{option}s={{{name!r}: {value!r}}}"
        return f"{option}={value!r}" if value else option + "s" * (option in ("column", "unit"))

    def check(self, names: Sequence[str]) -> None:
        """Raise `InputError` for an unknown unit, time format, zone, or column not in `names`."""
        choices = (
            ("column", self.columns, [*names, *_ORDERED_POSITIONS]),
            ("unit", self.units, _UNITS),
        )
        for option, given, known in choices:
            if not isinstance(given, Mapping):
                raise InputError(f"{self.option(option)}: must be a mapping, not {quoted(given)}")
            for name in (name for name in given if name not in known):
                hint = suggest_name(name, known)
                raise InputError(f"{self.option(option)}: unknown name {quoted(name)}; {hint}")
        if any(re.fullmatch(r"0+|-\d+", str(header)) for header in self.columns.values()):
            raise InputError(f"{self.option('column')}: positions are counted from 1")
        for name, unit in self.units.items():
            if not unit_in(str(unit), _UNITS[name]):
                hint = suggest_name(unit, _UNITS[name])
                raise InputError(f"{self.option('unit')}: {name} cannot be {quoted(unit)}; {hint}")
        if self.time_format not in (None, *TIME_FORMATS) and "%" not in str(self.time_format):
            raise InputError(
                f"{self.option('time_format')}: must be one of {', '.join(TIME_FORMATS)}, or a "
                f"strptime pattern such as '%d/%m/%Y %H:%M:%S', not {quoted(self.time_format)}"
            )
        self.zone()

    def header_of(self, name: str) -> str | None:
        """Return the header or position given for a column, or None if it is to be guessed.

        Naming one kind of position makes the other kinds `ABSENT`.
        """
        given = {
            "position" if key in _ORDERED_POSITIONS else key: str(header or ABSENT)
            for key, header in self.columns.items()
        }
        kinds = ({"x", "y"}, {"lat", "lon"}, {"position"})
        named = [kind for kind in kinds if any(given.get(key, ABSENT) != ABSENT for key in kind)]
        displaced = named and any(name in kind for kind in kinds if kind not in named)
        return ABSENT if displaced else given.get(name)

    def unit_of(self, name: str) -> str | None:
        """Return the unit given for a column. That of `position` is its order, as in lat_lon."""
        if name == "position":
            return next((order for order in _ORDERED_POSITIONS if order in self.columns), None)
        return self.units.get({"x": "xy", "y": "xy", "vx_mps": "speed"}.get(name, name))

    def zone(self) -> datetime.tzinfo | None:
        """Return the time zone given as an IANA name or as an offset from UTC, if there is one."""
        if self.time_zone is None:
            return None
        with contextlib.suppress(ValueError, KeyError, OSError):
            text = str(self.time_zone).strip()
            if offset := re.fullmatch(r"(?i)(?:utc|gmt)?([+-])(\d\d?):?([0-5]\d)?", text):
                size = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
                return datetime.timezone(size if offset[1] == "+" else -size)
            return datetime.UTC if text.upper() == "UTC" else zoneinfo.ZoneInfo(text)
        raise InputError(
            f"{self.option('time_zone')}: must be a name such as Asia/Shanghai, or an offset such "
            f"as +08:00, not {quoted(self.time_zone)}"
        )
