"""The `crabpgm evaluate` command, which scores a stored plan on a network file."""

from pathlib import Path
from typing import Annotated

import typer

from crabpgm.cli.planning import (
    Fairness,
    MapFile,
    NetworkFile,
    ZonesFile,
    check_views,
    load_feasible_plan,
    metrics_text,
    option,
    write_views,
)
from crabpgm.cli.terminal import say, say_json


def command(
    network_file: NetworkFile,
    plan_file: Annotated[Path, typer.Argument(metavar="PLAN", help="A plan, as JSON or CSV.")],
    fairness: Fairness = 0.1,
    as_json: Annotated[bool, typer.Option("--json", help="Print the metrics as JSON.")] = False,
    position_error: Annotated[
        float | None, option("M", "Also give the expected metrics under this error in positions.")
    ] = None,
    draws: Annotated[
        int | None, option("N", "How many sets of true positions to average.  [default: by size]")
    ] = None,
    seed: Annotated[int, option("N", "For those draws.")] = 0,
    zones: ZonesFile = None,
    plot: MapFile = None,
) -> None:
    """Score any plan on a network.

    A plan that the gNBs cannot form is refused, naming the gNB and the rule.
    """
    from crabpgm.formats.network import load_network
    from crabpgm.planning.evaluation import evaluate
    from crabpgm.support.writing import check_outputs

    check_views(zones, plot)
    network = load_network(network_file)
    check_outputs([zones, plot], [*network.sources, plan_file])
    plan = load_feasible_plan(plan_file, network)
    metrics = evaluate(
        network, plan, fairness=fairness, position_error_m=position_error, draws=draws, seed=seed
    )
    write_views(network, plan, fairness, zones, plot)
    if as_json:
        say_json(metrics.to_dict())
    else:
        say(metrics_text(metrics, int(network.vehicles.sum()), fairness))
