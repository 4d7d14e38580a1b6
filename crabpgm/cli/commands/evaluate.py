"""The `crabpgm evaluate` command, which scores a stored plan or schedule on a network file."""

from pathlib import Path
from typing import Annotated

import typer

from crabpgm.cli.planning import (
    Fairness,
    MapFile,
    NetworkFile,
    PlotEdges,
    SettingChanges,
    ZonesFile,
    check_views,
    load_with_settings,
    metrics_text,
    naming_file,
    option,
    write_views,
)
from crabpgm.cli.terminal import say, say_json


def command(
    network_file: NetworkFile,
    plan_file: Annotated[
        Path, typer.Argument(metavar="PLAN", help="A plan (JSON or CSV), or a schedule (JSON).")
    ],
    fairness: Fairness = 0.1,
    as_json: Annotated[bool, typer.Option("--json", help="Print the metrics as JSON.")] = False,
    percentiles: Annotated[
        bool, typer.Option("--percentiles", help="Add the 5th percentile and the median to --json.")
    ] = False,
    position_error: Annotated[
        float | None, option("M", "Also give the expected metrics under this error in positions.")
    ] = None,
    draws: Annotated[
        int | None, option("N", "How many sets of true positions to average.  [default: by size]")
    ] = None,
    seed: Annotated[int, option("N", "For those draws.")] = 0,
    zones: ZonesFile = None,
    plot: MapFile = None,
    plot_edges: PlotEdges = False,
    changes: SettingChanges = None,
) -> None:
    """Score any plan or schedule on a network.

    One that the gNBs cannot form is refused, naming the gNB, the rule and any slot.
    """
    from crabpgm.formats.outputs.schedule_files import load_plan_or_schedule
    from crabpgm.planning.evaluation import evaluate
    from crabpgm.radio.rates import vehicle_rates
    from crabpgm.support.writing import check_outputs

    check_views(zones, plot, plot_edges)
    network = load_with_settings(network_file, changes)
    check_outputs([zones, plot], [*network.sources, plan_file])
    plan = load_plan_or_schedule(plan_file)
    with naming_file(plan_file):
        metrics = evaluate(
            network,
            plan,
            fairness=fairness,
            position_error_m=position_error,
            draws=draws,
            seed=seed,
        )
    write_views(network, plan, fairness, zones, plot, plot_edges)
    if as_json:
        say_json(metrics.to_dict() | (vehicle_rates(metrics) if percentiles else {}))
    else:
        say(metrics_text(metrics, int(network.vehicles.sum()), fairness))
