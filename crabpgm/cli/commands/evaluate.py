"""`crabpgm evaluate`."""

from pathlib import Path
from typing import Annotated

import typer

from crabpgm.cli.planning import Fairness, NetworkFile, load_feasible_plan, metrics_text
from crabpgm.cli.terminal import say, say_json


def command(
    network_file: NetworkFile,
    plan_file: Annotated[Path, typer.Argument(metavar="PLAN", help="A plan, as JSON or CSV.")],
    fairness: Fairness = 0.1,
    as_json: Annotated[bool, typer.Option("--json", help="Print the metrics as JSON.")] = False,
) -> None:
    """Score any plan on a network.

    A plan that the gNBs cannot form is refused, naming the gNB and the rule.
    """
    from crabpgm.formats.network import load_network
    from crabpgm.planning.plan import evaluate

    network = load_network(network_file)
    metrics = evaluate(network, load_feasible_plan(plan_file, network), fairness=fairness)
    if as_json:
        say_json(metrics.to_dict())
    else:
        say(metrics_text(metrics, int(network.vehicles.sum()), fairness))
