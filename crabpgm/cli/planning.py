"""The options and the output that the `solve` and `evaluate` commands share."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crabpgm.errors import InfeasiblePlanError, InputError, OutputError

if TYPE_CHECKING:
    from crabpgm.planning.plan import Plan
    from crabpgm.radio.network import Network
    from crabpgm.radio.rates import Metrics

NetworkFile = Annotated[Path, typer.Argument(metavar="NETWORK", help="A network file (JSON).")]
Fairness = Annotated[
    float, typer.Option(metavar="W", help="The weight of the vehicles' log rates in the utility.")
]


def option(metavar: str, text: str, *names: str) -> Any:
    """Declare a command-line option with this placeholder, help text and optional flag names."""
    return typer.Option(*names, metavar=metavar, help=text)


Down = Annotated[list[str] | None, option("ID,ID", "Agents that neither emit nor answer.")]
MapFile = Annotated[
    Path | None, option("FILE", "Draw a map: .html to explore, or .png, .svg or .pdf.")
]
ZonesFile = Annotated[
    Path | None, option("FILE.csv", "Write each zone's gNB, SINR and rate, or why it has none.")
]


def check_views(zones: Path | None, plot: Path | None) -> None:
    """Refuse a --zones or --plot file name with the wrong suffix, before any work is done."""
    from crabpgm.support.writing import suffix_of

    if zones is not None and suffix_of(zones) not in ("", ".csv"):
        raise OutputError(f"{zones}: --zones writes a table; its name must end in .csv")
    if plot is not None and plot.suffix.lower() not in (".html", ".htm", ".png", ".svg", ".pdf"):
        raise InputError(f"{plot}: a plot's name must end in .png, .svg or .pdf, or in .html")


def write_views(
    network: "Network", plan: "Plan", fairness: float, zones: Path | None, plot: Path | None
) -> None:
    """Write the zones' table and the map of a plan, to whichever of the two paths are given."""
    if zones is not None:
        from crabpgm.formats.outputs.plan_exports import write_zone_table

        write_zone_table(network, plan, zones)
    if plot is not None:
        from crabpgm.plots.map import save_map

        save_map(network, replace(plan, settings={"fairness": fairness}), plot)


def load_feasible_plan(path: Path, network: "Network") -> "Plan":
    """Load a plan file, and refuse it by the file's name if it does not fit the network."""
    from crabpgm.formats.outputs.plans import load_plan
    from crabpgm.radio.codebook import Codebook

    plan = load_plan(path)
    try:
        Codebook(network).encode(plan.beams)
    except InfeasiblePlanError as error:
        raise InfeasiblePlanError(f"{path}: {error}") from None
    return plan


def metrics_text(metrics: "Metrics", vehicles: int, fairness: float) -> str:
    """Format the metrics as the lines of a command's summary."""
    from crabpgm.radio.position_error import MetricsUnderError

    served = round(metrics.coverage * vehicles)
    text = (
        f"total rate  {metrics.total_rate_gbps:,.2f} Gb/s\n"
        f"coverage    {metrics.coverage:.1%} ({served:,} of {vehicles:,} vehicles)\n"
        f"utility     {metrics.utility:,.2f} (fairness {fairness:g})"
    )
    if not isinstance(metrics, MetricsUnderError):
        return text
    mean, spread = metrics.expected, metrics.spread
    return (
        f"{text}\nwith {metrics.position_error_m:g} m of position error "
        f"(mean ± standard deviation of {metrics.draws:,} draws)\n"
        f"total rate  {mean.total_rate_gbps:,.2f} ± {spread.total_rate_gbps:,.2f} Gb/s\n"
        f"coverage    {mean.coverage:.1%} ± {spread.coverage:.1%}\n"
        f"utility     {mean.utility:,.2f} ± {spread.utility:,.2f}"
    )
