"""Declares the options that override the readers' guesses in `import`, `simulate` and `sweep`."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from crabpgm.cli.planning import option
from crabpgm.errors import InputError

if TYPE_CHECKING:
    from crabpgm.formats.tables.overrides import Overrides
    from crabpgm.radio.network import Network
    from crabpgm.simulation.trace import Trace
    from crabpgm.support.writing import PathLike

TimeFormat = Annotated[
    str | None,
    option(
        "FORMAT",
        "How the trace writes times: dmy, mdy, ymd, hhmmss, clock, elapsed, or a pattern such as "
        "'%d/%m/%Y %H:%M:%S'.  [default: detected]",
    ),
]
TimeZone = Annotated[
    str | None,
    option("ZONE", "The zone of local times, such as Asia/Shanghai or +08:00.  [default: UTC]"),
]
Encoding = Annotated[
    str | None, option("NAME", "The code page of text files, such as cp1251.  [default: detected]")
]


def assignments(flag: str, form: str, given: Sequence[str] | None) -> Iterator[tuple[str, str]]:
    """Split each value of a repeatable option at its `=`. `form` shows the syntax in an error."""
    for assignment in given or ():
        key, _, value = (part.strip() for part in assignment.partition("="))
        if not (key and value):
            raise InputError(f"{flag} takes {form}, not {assignment!r}")
        yield key, value


@dataclass(frozen=True, kw_only=True)
class TraceOptions:
    """The options of `simulate` and `sweep` that say how to read the trace."""

    column: Annotated[
        list[str] | None,
        option(
            "NAME=HEADER",
            "A column of the trace, by its header or its position from 1, as in id=Taxi or "
            "lat=4. Repeatable.",
        ),
    ] = None
    unit: Annotated[
        list[str] | None,
        option("NAME=UNIT", "A unit of the trace, as in time=ms, xy=ft or speed=mph. Repeatable."),
    ] = None
    time_format: TimeFormat = None
    time_zone: TimeZone = None
    encoding: Encoding = None

    def overrides(self) -> "Overrides":
        """Return these options for the reader. A name may start with `zones.`, as in `import`."""
        from crabpgm.formats.tables.overrides import Overrides

        columns, units = (
            {key.lower().removeprefix("zones."): value for key, value in pairs}
            for pairs in (
                assignments("--column", "NAME=HEADER", self.column),
                assignments("--unit", "NAME=UNIT", self.unit),
            )
        )
        return Overrides(columns, units, self.time_format, self.time_zone)

    def load_trace(self, path: "PathLike", network: "Network") -> "Trace":
        """Read the trace file into the network's plane."""
        from crabpgm.formats.trace.loading import open_trace

        return open_trace(
            os.fspath(path), network, overrides=self.overrides(), encoding=self.encoding
        )

    def time_in(self, trace: "Trace", time: str) -> float:
        """Convert a time that the user typed, in `--time-zone`, to the trace's seconds."""
        from crabpgm.formats.trace import time_in

        return time_in(trace, time, self.overrides().zone())
