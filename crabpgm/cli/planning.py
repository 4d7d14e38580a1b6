"""The options and the output that the commands which read a network share."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from crabpgm.errors import InfeasiblePlanError, InputError, OutputError

if TYPE_CHECKING:
    from crabpgm.planning.plan import Plan
    from crabpgm.planning.schedules import Schedule
    from crabpgm.radio.network import Network
    from crabpgm.radio.rates import Metrics

Result = TypeVar("Result", "Plan", "Schedule")

NetworkFile = Annotated[Path, typer.Argument(metavar="NETWORK", help="A network file (JSON).")]
Fairness = Annotated[
    float, typer.Option(metavar="W", help="The weight of the vehicles' log rates in the utility.")
]


def option(metavar: str, text: str, *names: str) -> Any:
    """Declare a command-line option with this placeholder, help text and optional flag names."""
    return typer.Option(*names, metavar=metavar, help=text)


SettingChanges = Annotated[
    list[str] | None,
    option(
        "NAME=VALUE",
        "A radio or channel setting, as max_beams=2 or model=3gpp. Repeatable.",
        "--set",
    ),
]
Down = Annotated[list[str] | None, option("ID,ID", "Agents that neither emit nor answer.")]
MapFile = Annotated[
    Path | None, option("FILE", "Draw a map: .html to explore, or .png, .svg or .pdf.")
]
PlotEdges = Annotated[
    bool, typer.Option("--plot-edges", help="Draw the plan's interaction graph on the map.")
]
PositionError = Annotated[
    float | None, option("M", "Plan for this error in positions, along each axis.")
]
ZonesFile = Annotated[
    Path | None, option("FILE.csv", "Write each zone's gNB, SINR and rate, or why it has none.")
]


def parse_changes(assignments: Sequence[str] | None) -> dict[str, str]:
    """Split each NAME=VALUE of `--set` into a name and a value, both still text."""
    changes = {}
    for assignment in assignments or ():
        name, _, value = (part.strip() for part in assignment.partition("="))
        if not (name and value):
            raise InputError(f"--set takes NAME=VALUE, not {assignment!r}")
        changes[name] = value
    return changes


def load_with_settings(path: Path, assignments: Sequence[str] | None) -> "Network":
    """Read a network file, and apply the changes of `--set` to its radio and channel."""
    from crabpgm.formats.network import change_settings, load_network

    changes = parse_changes(assignments)
    network = load_network(path)
    return change_settings(network, changes, "--set") if changes else network


def check_views(zones: Path | None, plot: Path | None, edges: bool = False) -> None:
    """Refuse a --zones or --plot file name with the wrong suffix, before any work is done."""
    from crabpgm.support.writing import suffix_of

    if edges and plot is None:
        raise InputError("--plot-edges draws on the map; give --plot FILE too")
    if zones is not None and suffix_of(zones) not in ("", ".csv"):
        raise OutputError(f"{zones}: --zones writes a table; its name must end in .csv")
    if plot is not None and plot.suffix.lower() not in (".html", ".htm", ".png", ".svg", ".pdf"):
        raise InputError(f"{plot}: a plot's name must end in .png, .svg or .pdf, or in .html")


def write_views(
    network: "Network",
    plan: "Plan | Schedule",
    fairness: float,
    zones: Path | None,
    plot: Path | None,
    edges: bool = False,
) -> None:
    """Write the zones' table and the map of a plan or schedule, where their paths are given."""
    if zones is not None:
        from crabpgm.formats.outputs.plan_exports import write_zone_table

        write_zone_table(network, plan, zones)
    if plot is not None:
        from crabpgm.plots.map import save_map

        save_map(network, replace(plan, settings={"fairness": fairness}), plot, edges=edges)


def with_expected_metrics(network: "Network", result: Result) -> Result:
    """Add the mean and spread under error to a plan or schedule made for position error."""
    from crabpgm.planning.evaluation import evaluate

    if not (error_m := result.settings.get("position_error_m")):
        return result
    fairness = result.settings["fairness"]
    metrics = evaluate(network, result, fairness=fairness, position_error_m=error_m)
    return replace(result, metrics=metrics)


@contextlib.contextmanager
def naming_file(path: Path) -> Iterator[None]:
    """Put the name of a plan or schedule file in front of any refusal of it as infeasible."""
    try:
        yield
    except InfeasiblePlanError as error:
        raise InfeasiblePlanError(f"{path}: {error}") from None


def metrics_text(metrics: "Metrics", vehicles: int, fairness: float) -> str:
    """Format the metrics as the lines of a command's summary, for a network of so many vehicles."""
    from crabpgm.radio.position_error import MetricsUnderError

    served = round(metrics.coverage * vehicles)
    text = (
        f"total rate  {metrics.total_rate_gbps:,.2f} Gb/s\n"
        f"coverage    {metrics.coverage:.1%} ({served:,} of {vehicles:,} vehicles)\n"
        f"utility     {metrics.utility:,.2f} (fairness {fairness:g})\n"
        f"per vehicle {metrics.median_rate_mbps:,.1f} Mb/s median, "
        f"{metrics.p5_rate_mbps:,.1f} Mb/s 5th percentile"
    )
    if not isinstance(metrics, MetricsUnderError):
        return text
    mean, spread = metrics.expected, metrics.spread
    return (
        f"{text}\nwith {metrics.position_error_m:g} m of position error "
        f"(mean ± standard deviation of {metrics.draws:,} draws)\n"
        f"total rate  {mean.total_rate_gbps:,.2f} ± {spread.total_rate_gbps:,.2f} Gb/s\n"
        f"coverage    {mean.coverage:.1%} ± {spread.coverage:.1%}\n"
        f"utility     {mean.utility:,.2f} ± {spread.utility:,.2f}\n"
        f"per vehicle {mean.median_rate_mbps:,.1f} ± {spread.median_rate_mbps:,.1f} Mb/s median, "
        f"{mean.p5_rate_mbps:,.1f} ± {spread.p5_rate_mbps:,.1f} Mb/s 5th percentile"
    )
