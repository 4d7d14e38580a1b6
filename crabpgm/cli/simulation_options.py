"""Declares the command-line options that `simulate` and `sweep` share."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crabpgm.cli.planning import (
    Down,
    Fairness,
    SettingChanges,
    load_with_settings,
    parse_changes,
)
from crabpgm.cli.planning import option as _option
from crabpgm.cli.trace_options import TraceOptions, assignments
from crabpgm.errors import InputError

if TYPE_CHECKING:
    from crabpgm.radio.network import Network
    from crabpgm.simulation.settings import SimulationSettings
    from crabpgm.simulation.trace import Trace


TRACE_HELP = "The vehicles: SUMO floating car data, or a table."
Methods = Annotated[
    str,
    _option(
        "A,B",
        "Held beams: crab, crab-plus, crab-distributed, dsa, dbscan, cawbm, anneal. Schedules: "
        "coordinated, per-user. Or your own as package.module:function, or a plan or schedule "
        "file. NAME=METHOD gives one a name.",
    ),
]


@dataclass(frozen=True)
class SimulationOptions(TraceOptions):
    """Each field of this class is a command-line option of both `simulate` and `sweep`."""

    output: Annotated[Path, _option("DIR", "The folder for the results.", "--output", "-o")]
    channel: Annotated[
        str | None, _option("MODEL", "direct or 3gpp.  [default: the network's]")
    ] = None
    changes: SettingChanges = None
    start: Annotated[
        str | None,
        _option("T", "When to start: the trace's seconds, or 08:15:10.  [default: first]"),
    ] = None
    duration: Annotated[
        float | None, _option("S", "Seconds to simulate.  [default: to the end]")
    ] = None
    period: Annotated[float, _option("S", "Seconds between plans.")] = 1.0
    step: Annotated[float, _option("S", "Seconds between scorings.")] = 0.01
    redraw: Annotated[
        float | None, _option("S", "Seconds between crab's draws of beams.  [default: each step]")
    ] = None
    memory: Annotated[float, _option("S", "Seconds over which the scheduler averages a rate.")] = (
        0.1
    )
    zone_size: Annotated[
        float | None, _option("M", "Planners see the vehicles grouped into squares of this side.")
    ] = None
    position_error: Annotated[
        float, _option("M", "Planners see positions with this standard error along each axis.")
    ] = 0.0
    plan_for_error: Annotated[bool, typer.Option(help="Tell planners of that error.")] = True
    forecast: Annotated[
        bool, typer.Option(help="Planners that can, plan for the motion of the period.")
    ] = True
    warm_start: Annotated[
        bool, typer.Option(help="Planners that can, start from their last plan.")
    ] = True
    fairness: Fairness = 0.1
    time_limit: Annotated[
        float | None, _option("S", "Seconds for each plan of a method that searches.")
    ] = None
    exchanges: Annotated[
        int | None, _option("N", "crab-distributed, dsa: how often a gNB may send in a period.")
    ] = None
    loss: Annotated[
        float | None, _option("P", "The chance that one of their messages is lost.")
    ] = None
    delay: Annotated[int | None, _option("N", "The most exchanges by which one is late.")] = None
    down: Down = None
    option: Annotated[
        list[str] | None,
        _option(
            "NAME=VALUE",
            "A planner's option, as switch_cost=0.05 or crab.candidates=64. Repeatable.",
        ),
    ] = None
    images: Annotated[str, _option("FORMAT", "The figures' files: png, svg or pdf.")] = "png"

    def settings(self, methods: str, seed: int = 0) -> "SimulationSettings":
        """Return the validated simulation settings for these options, without the start time."""
        from crabpgm.formats.outputs.schedule_files import load_plan_or_schedule
        from crabpgm.simulation.settings import parse_settings

        agents = {name: getattr(self, name) for name in ("exchanges", "loss", "delay")}
        agents["down"] = ",".join(self.down) if self.down else None
        options = {name: str(value) for name, value in agents.items() if value is not None}
        return parse_settings(
            methods,
            read_plan=load_plan_or_schedule,
            seed=seed,
            channel=self.channel,
            duration_s=self.duration,
            period_s=self.period,
            step_s=self.step,
            redraw_s=self.redraw,
            memory_s=self.memory,
            zone_size_m=self.zone_size,
            position_error_m=self.position_error,
            plan_for_error=self.plan_for_error,
            forecast=self.forecast,
            warm_start=self.warm_start,
            fairness=self.fairness,
            time_limit_s=self.time_limit,
            options=options | parse_assignments(self.option),
        )

    def load_network(self, path: Path) -> "Network":
        """Read the network file, and apply the changes of `--set` to its radio and channel."""
        from crabpgm.formats.network.settings import setting_name

        if self.channel and "model" in map(setting_name, parse_changes(self.changes)):
            raise InputError("--channel and --set both choose the channel model; give one")
        return load_with_settings(path, self.changes)

    def with_start(self, settings: "SimulationSettings", trace: "Trace") -> "SimulationSettings":
        """Return the settings with `--start` filled in, which is read on the trace's own clock."""
        if self.start is None:
            return settings
        try:
            return settings.changed(start_s=self.time_in(trace, self.start))
        except InputError as error:
            raise InputError(f"--start: {error}") from None


def with_simulation_options(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate a command so that its parameter `shared` appears to Typer as separate options.

    The options are the fields of `SimulationOptions`, and the command receives them as one object.
    """
    fields = inspect.signature(SimulationOptions).parameters
    own = inspect.signature(command).parameters
    parameters = [
        each.replace(kind=each.KEYWORD_ONLY)
        for name, parameter in own.items()
        for each in (fields.values() if name == "shared" else [parameter])
    ]

    @functools.wraps(command)
    def spread(**given: Any) -> None:
        command(shared=SimulationOptions(**{name: given.pop(name) for name in fields}), **given)

    spread.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    spread.__annotations__ = {each.name: each.annotation for each in parameters}
    return spread


def parse_assignments(given: Sequence[str] | None, flag: str = "--option") -> dict[str, str]:
    """Parse NAME=VALUE arguments into a dict. The values stay text, for each method to convert."""
    options = {}
    for key, value in assignments(flag, "NAME=VALUE", given):
        method, dot, name = key.lower().rpartition(".")
        options[method + dot + name.replace("-", "_")] = value
    return options


def format_table(rows: Sequence[Sequence[str]], words: int = 1) -> str:
    """Align rows for the terminal: the first `words` columns to the left, the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if place < words else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    )
