"""Implements `crabpgm simulate`, which compares methods on moving traffic."""

import functools
from pathlib import Path
from typing import Annotated

import typer

from crabpgm.cli.planning import NetworkFile
from crabpgm.cli.simulation_options import (
    TRACE_HELP,
    Methods,
    SimulationOptions,
    format_table,
    with_simulation_options,
)
from crabpgm.cli.terminal import progress, say, say_json

_COLUMNS = (
    "data_gbit",
    "coverage",
    "median_rate_mbps",
    "p5_rate_mbps",
    "beams_changed",
    "handovers",
    "planning_s",
    "messages",
)


@with_simulation_options
def command(
    network_file: NetworkFile,
    *,
    trace: Annotated[Path, typer.Option(metavar="FCD", help=TRACE_HELP)],
    methods: Methods = "crab,crab-plus,dbscan,cawbm",
    shared: SimulationOptions,
    seed: Annotated[
        int, typer.Option(help="Determines the channel's and the planners' draws.")
    ] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print summary.json instead.")] = False,
) -> None:
    """Compare methods on moving traffic.

    Each method plans every period, and its beams are scored in short steps while the vehicles
    move. DIR gets report.html, summary.json, tables, figures and each period's plan.
    """
    from crabpgm.formats.outputs.simulation_files import summary_rows, write_period_plan
    from crabpgm.simulation.simulator import run_simulation, warn_of_late_plans

    settings = shared.settings(methods, seed)
    network = shared.load_network(network_file)
    traffic = shared.load_trace(trace, network)
    settings = shared.with_start(settings, traffic)

    # matplotlib is slow to load, and a bad input should not wait for it.
    from crabpgm.plots.charts import check_image_format
    from crabpgm.plots.report import simulation_folder, write_simulation

    images = check_image_format(shared.images)
    with simulation_folder(shared.output, settings, [*network.sources, trace]) as staging:
        with progress("steps") as update:
            keep_plan = functools.partial(write_period_plan, staging)
            simulation = run_simulation(network, traffic, settings, update, keep_plan)
        warn_of_late_plans(simulation)
        write_simulation(simulation, staging, images)
    if as_json:
        say_json(simulation.to_dict())
    else:
        say(format_table(summary_rows(simulation, _COLUMNS), words=2))
        say(f"Report: {shared.output / 'report.html'}")
