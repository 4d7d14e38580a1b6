"""The `crabpgm schedule` command, which makes a cycle of time slots for a network file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crabpgm.cli.planning import (
    Fairness,
    MapFile,
    NetworkFile,
    PositionError,
    SettingChanges,
    ZonesFile,
    check_views,
    load_with_settings,
    metrics_text,
    naming_file,
    option,
    with_expected_metrics,
    write_views,
)
from crabpgm.cli.simulation_options import parse_assignments
from crabpgm.cli.terminal import counted, say, say_json
from crabpgm.errors import InputError

if TYPE_CHECKING:
    from crabpgm.planning.schedules import Schedule
    from crabpgm.radio.network import Network

_METHODS = (
    "coordinated; the baseline per-user, in which each gNB steers alone; or your own, as "
    "package.module:function."
)


def command(
    network_file: NetworkFile,
    method: Annotated[str, option("M", _METHODS)] = "coordinated",
    slots: Annotated[int, option("N", "The slots in a cycle; 80 are 10 ms at 120 kHz.")] = 80,
    fairness: Fairness = 0.1,
    seed: Annotated[int, option("N", "The same seed gives the same schedule.")] = 0,
    time_limit: Annotated[float | None, option("S", "Search for this many seconds.")] = None,
    position_error: PositionError = None,
    output: Annotated[
        Path | None,
        option("FILE", "Write the schedule: .json, or .csv for its slots.", "--output", "-o"),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the schedule as JSON.")] = False,
    attachment: Annotated[
        Path | None, option("FILE.csv", "Write each zone's gNB and its number of slots.")
    ] = None,
    plot: MapFile = None,
    zones: ZonesFile = None,
    start: Annotated[Path | None, option("FILE", "Improve this schedule.")] = None,
    switch_cost: Annotated[
        float | None, option("U", "The utility that it costs to hand a vehicle of --start over.")
    ] = None,
    horizon: Annotated[
        float | None, option("S", "Plan for where the vehicles will be over this many seconds.")
    ] = None,
    changes: SettingChanges = None,
    other: Annotated[
        list[str] | None, option("NAME=VALUE", "Any other option of the method.", "--option")
    ] = None,
) -> None:
    """Choose which vehicles every gNB steers to in each time slot.

    Prints a short summary, or with --json the whole schedule.
    """
    from crabpgm.formats.outputs.schedule_files import (
        check_schedule_outputs,
        load_schedule,
        save_schedule,
        write_attachment_table,
    )
    from crabpgm.planning.registry import find_method
    from crabpgm.planning.schedules import encode_schedule
    from crabpgm.planning.solver import require_kind, schedule
    from crabpgm.support.clock import now_s
    from crabpgm.support.writing import check_outputs

    flags = {"time_limit_s": time_limit, "horizon_s": horizon, "switch_cost": switch_cost}
    flags["position_error_m"] = position_error
    options: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}
    options |= {"slots": slots, "seed": seed, "fairness": fairness} | parse_assignments(other)
    if taken := options.keys() & {"network", "method", "start"}:
        raise InputError(f"--option cannot give {taken.pop()!r}; it has an argument of its own")
    require_kind(method, find_method(method).makes, "schedule")
    check_schedule_outputs(output, attachment)
    check_views(zones, plot)
    network = load_with_settings(network_file, changes)
    check_outputs([output, attachment, plot, zones], [*network.sources, start])
    first = None
    if start is not None:
        with naming_file(start):
            encode_schedule(network, first := load_schedule(start))

    began_s = now_s()
    result = schedule(network, method, start=first, **options)
    taken_s = now_s() - began_s
    result = with_expected_metrics(network, result)

    if output is not None:
        save_schedule(result, output)
    if attachment is not None:
        write_attachment_table(result, attachment)
    write_views(network, result, result.settings["fairness"], zones, plot)
    if as_json:
        say_json(result.to_dict())
    else:
        say(_summary(network, result, taken_s))


def _summary(network: "Network", schedule: "Schedule", taken_s: float) -> str:
    """Format the summary that `schedule` prints: the network, the schedule and its metrics."""
    from crabpgm.cli.contents import contents

    assert schedule.metrics is not None
    slots, zones = counted(len(schedule.slots), "slot"), counted(len(schedule.attachment), "zone")
    vehicles, fairness = int(network.vehicles.sum()), schedule.settings["fairness"]
    return (
        f"network     {contents(network)}\n"
        f"schedule    {slots} for {zones} by {schedule.method}, in {taken_s:.2f} s\n"
        f"{metrics_text(schedule.metrics, vehicles, fairness)}"
    )
