"""`crabpgm simulate`."""

import functools
from typing import Annotated

import typer

from crabpgm.cli import scenario
from crabpgm.cli.planning import Fairness, NetworkFile
from crabpgm.cli.terminal import progress, say, say_json

_COLUMNS = ("data_gbit", "coverage", "median_rate_mbps", "jain_index", "planning_s", "messages")


def command(
    network_file: NetworkFile,
    trace: scenario.TraceFile,
    output: scenario.Folder,
    methods: scenario.Methods = "crab,crab-plus,dbscan,cawbm",
    channel: scenario.Channel = None,
    start: scenario.Start = None,
    duration: scenario.Duration = None,
    period: scenario.Period = 1.0,
    step: scenario.Step = 0.01,
    memory: scenario.Memory = 0.1,
    zone_size: scenario.ZoneSize = None,
    seed: Annotated[int, typer.Option(help="Settles the channel's and the planners' draws.")] = 0,
    fairness: Fairness = 0.1,
    time_limit: scenario.TimeLimit = None,
    option: scenario.Options = None,
    images: scenario.Images = "png",
    as_json: Annotated[bool, typer.Option("--json", help="Print summary.json instead.")] = False,
) -> None:
    """Compare methods on moving traffic.

    Each method plans every period, and its beams are scored in short steps while the vehicles
    move. DIR gets report.html, summary.json, tables, figures and each period's plan.
    """
    from crabpgm.formats.folder import output_folder
    from crabpgm.formats.network import load_network
    from crabpgm.formats.results import summary_rows, write_period_plan
    from crabpgm.formats.trace import load_trace
    from crabpgm.simulation.settings import parse_settings
    from crabpgm.simulation.simulator import run

    settings = parse_settings(
        methods=methods,
        channel=channel,
        start_s=start,
        duration_s=duration,
        period_s=period,
        step_s=step,
        memory_s=memory,
        zone_size_m=zone_size,
        seed=seed,
        fairness=fairness,
        time_limit_s=time_limit,
        options=scenario.planner_options(option),
    )
    network = load_network(network_file)
    traffic = load_trace(trace, network=network)

    # matplotlib is slow to load, and a bad input should not wait for it.
    from crabpgm.plots.charts import check_image_format
    from crabpgm.plots.report import SIMULATION_NAMES, write_simulation

    images = check_image_format(images)
    with output_folder(output, SIMULATION_NAMES, [*network.sources, trace]) as draft:
        with progress("steps") as update:
            keep_plan = functools.partial(write_period_plan, draft)
            simulation = run(network, traffic, settings, update, keep_plan)
        write_simulation(simulation, draft, images)
    if as_json:
        say_json(simulation.to_dict())
    else:
        say(scenario.aligned(summary_rows(simulation, _COLUMNS)))
        say(f"Report: {output / 'report.html'}")
