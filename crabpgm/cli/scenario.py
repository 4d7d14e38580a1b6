"""The arguments that `simulate` and `sweep` share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from crabpgm.errors import InputError

TraceFile = Annotated[
    Path, typer.Option(metavar="FCD", help="The vehicles: SUMO floating car data, or CSV.")
]
Folder = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
]
Methods = Annotated[
    str, typer.Option(metavar="A,B", help="Any of crab, crab-plus, dbscan, cawbm and anneal.")
]
Channel = Annotated[
    str | None, typer.Option(metavar="MODEL", help="direct or 3gpp.  [default: the network's]")
]
Start = Annotated[
    float | None, typer.Option(metavar="T", help="The trace's time to start at.  [default: first]")
]
Duration = Annotated[
    float | None, typer.Option(metavar="S", help="Seconds to simulate.  [default: to the end]")
]
Period = Annotated[float, typer.Option(metavar="S", help="Seconds between plans.")]
Step = Annotated[float, typer.Option(metavar="S", help="Seconds between scorings.")]
Memory = Annotated[
    float, typer.Option(metavar="S", help="Seconds over which the scheduler averages a rate.")
]
ZoneSize = Annotated[
    float | None,
    typer.Option(metavar="M", help="Planners see the vehicles grouped into squares of this side."),
]
TimeLimit = Annotated[
    float | None,
    typer.Option(metavar="S", help="Seconds of search for crab-plus and anneal plans."),
]
Options = Annotated[
    list[str] | None,
    typer.Option(
        "--option",
        metavar="NAME=VALUE",
        help="A planner's option, such as overlap=0.3 or crab.candidates=64. Repeatable.",
    ),
]
Images = Annotated[str, typer.Option(metavar="FORMAT", help="The figures' files: png, svg or pdf.")]


def planner_options(assignments: Sequence[str] | None) -> dict[str, str]:
    """The values stay text, which each method reads as its own types."""
    options = {}
    for assignment in assignments or ():
        key, _, value = (part.strip() for part in assignment.partition("="))
        if not value:
            raise InputError(f"--option takes NAME=VALUE, not {assignment!r}")
        method, dot, name = key.lower().rpartition(".")
        options[method + dot + name.replace("-", "_")] = value
    return options


def aligned(rows: Sequence[Sequence[str]], words: int = 1) -> str:
    """A table for the terminal: its first `words` columns to the left, the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if place < words else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    )
