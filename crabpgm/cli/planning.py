"""What `solve` and `evaluate` share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from crabpgm.errors import InfeasiblePlanError

if TYPE_CHECKING:
    from crabpgm.planning.plan import Plan
    from crabpgm.radio.network import Network
    from crabpgm.radio.rates import Metrics

NetworkFile = Annotated[Path, typer.Argument(metavar="NETWORK", help="A network file (JSON).")]
Fairness = Annotated[
    float, typer.Option(metavar="W", help="The weight of the vehicles' log rates in the utility.")
]


def load_feasible_plan(path: Path, network: "Network") -> "Plan":
    """Like `load_plan`, and a plan that does not fit the network is refused by its file's name."""
    from crabpgm.formats.plan import load_plan
    from crabpgm.radio.beams import Codebook

    plan = load_plan(path)
    try:
        Codebook(network).encode(plan.beams)
    except InfeasiblePlanError as error:
        raise InfeasiblePlanError(f"{path}: {error}") from None
    return plan


def metrics_text(metrics: "Metrics", vehicles: int, fairness: float) -> str:
    served = round(metrics.coverage * vehicles)
    return (
        f"total rate  {metrics.total_rate_gbps:,.2f} Gb/s\n"
        f"coverage    {metrics.coverage:.1%} ({served:,} of {vehicles:,} vehicles)\n"
        f"utility     {metrics.utility:,.2f} (fairness {fairness:g})"
    )
