"""Writes the report of a simulation, as a self-contained HTML page and as image files."""

import base64
import html
import io
import string
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from importlib import resources
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from crabpgm.errors import InputError
from crabpgm.formats.outputs.folder import output_folder
from crabpgm.formats.outputs.simulation_files import result_names, summary_rows, write_results
from crabpgm.plots import gains, performance
from crabpgm.plots.charts import check_image_format, image_names
from crabpgm.plots.saving import save_figure
from crabpgm.simulation.results import Simulation
from crabpgm.simulation.settings import SimulationSettings
from crabpgm.support.progress import stage
from crabpgm.support.writing import PathLike, write_text


class _ReportFigure(NamedTuple):
    """A report figure pairs the function that draws a chart with its caption."""

    draw: Callable[[Simulation], Figure]
    caption: str
    single_method_caption: str = ""
    """This caption is used instead when there is no second method to compare with."""

    @property
    def stem(self) -> str:
        """The name of the figure's image file, without its suffix."""
        return self.draw.__name__.replace("_", "-")


_SECTIONS = {
    "Overall": [
        _ReportFigure(performance.data_delivered, "Data delivered to all vehicles."),
        _ReportFigure(performance.coverage, "Coverage: the share of vehicles served, on average."),
        _ReportFigure(performance.vehicle_rate, "CDF of vehicle rate, unserved vehicles included."),
    ],
    "Beams and service": [
        _ReportFigure(performance.covered_per_beam, "CDF of vehicles in range and in a main lobe."),
        _ReportFigure(performance.served_per_beam, "CDF of vehicles served per beam."),
        _ReportFigure(performance.service_time, "CDF of service time per vehicle."),
    ],
    "By gNB": [
        _ReportFigure(gains.gain_per_gnb, "Gain per gNB.", "Data per gNB."),
    ],
    "By zone": [
        _ReportFigure(
            gains.gain_per_zone, "Gain per zone. △ is a gNB.", "Data per zone. △ is a gNB."
        ),
    ],
    "Fairness and cost": [
        _ReportFigure(performance.fairness, "Jain's index: 1 when all vehicles get the same rate."),
        _ReportFigure(
            performance.planning_time, "Planning time, which is not charged to a method."
        ),
        _ReportFigure(performance.overhead, "Bytes that gNBs send to each other, in all."),
    ],
    "Over time": [
        _ReportFigure(performance.rate_over_time, "Total rate, period by period."),
    ],
}

_SUMMARY_TABLES = (
    ("data_gbit", "coverage", "ever_served", "median_rate_mbps", "p5_rate_mbps", "jain_index"),
    ("beams_changed", "handovers", "planning_s", "iterations", "messages", "message_bytes"),
)
"""The report opens with a table of what each method delivers, and one of what it costs."""

_GAINS = {
    "data_gain": ("Data", "+.0%"),
    "coverage_gain": ("Coverage (points)", "+.1%"),
    "median_rate_gain": ("Median rate", "+.0%"),
    "p5_rate_gain": ("5th percentile", "+.0%"),
    "mean_gnb_gain": ("Mean gain of a gNB", "+.0%"),
    "median_gnb_gain": ("Median gain of a gNB", "+.0%"),
    "gnbs_gaining": ("gNBs that gain", ".0%"),
    "gnbs_gaining_half": ("gNBs that gain half or more", ".0%"),
    "gnbs_doubling": ("gNBs that double", ".0%"),
}


def simulation_folder(
    folder: PathLike, settings: SimulationSettings, inputs: Iterable[PathLike | None]
) -> AbstractContextManager[Path]:
    """Open a temporary folder whose files replace an earlier simulation's outputs on success.

    The inputs, and any stored plans among the methods, are protected from being overwritten.
    """
    figures = image_names(each.stem for entries in _SECTIONS.values() for each in entries)
    names = *result_names(Path(folder), settings.methods), r"report\.html", figures
    plans = [spec.text for spec in settings.specs if spec.stored]
    return output_folder(folder, names, [*inputs, *plans])


def save_simulation(simulation: Simulation, folder: PathLike, *, images: str = "png") -> None:
    """Write what `crabpgm simulate` writes: summary, tables, plans, figures and report.

    Args:
        simulation: the result of `simulate`.
        folder: where to write `report.html` and the rest. An earlier simulation's files are
            replaced only once all the new ones are complete, and other files are left alone.
        images: the figures' format: "png", "svg" or "pdf".

    Raises:
        InputError: an unknown image format.
        OutputError: the folder cannot be written, or an output would replace an input.

    Examples:
        >>> import tempfile
        >>> from crabpgm import generate_city, generate_traffic, simulate
        >>> city, traffic = generate_city(size=2), generate_traffic(1, size=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_simulation(simulate(city, traffic, methods="dbscan", step_s=1), folder)
        ...     Path(folder, "report.html").exists()
        True
    """
    if not isinstance(simulation, Simulation):
        raise InputError(
            f"simulation must come from simulate, not be a {type(simulation).__name__}"
        )
    inputs = [*simulation.network.sources, simulation.trace_path]
    with simulation_folder(folder, simulation.settings, inputs) as staging:
        write_simulation(simulation, staging, check_image_format(images))


def write_simulation(simulation: Simulation, folder: Path, images: str) -> None:
    """Write a simulation's summary, tables, figures and report.html into an empty folder."""
    write_results(simulation, folder)
    (folder / "figures").mkdir()
    sections = []
    with stage("drawing the report", sum(map(len, _SECTIONS.values()))) as advance:
        for title, entries in _SECTIONS.items():
            figures = "\n".join(_figure(each, simulation, folder, images) for each in entries)
            sections.append(f'<h2>{title}</h2>\n<div class="figures">\n{figures}\n</div>')
            advance(len(entries))
    facts = {
        k: v for k, v in simulation.to_dict().items() if k not in ("methods", "central", "gains")
    }
    summaries = (summary_rows(simulation, metrics) for metrics in _SUMMARY_TABLES)
    template = resources.files("crabpgm.plots").joinpath("report.html").read_text("utf-8")
    page = string.Template(template).substitute(
        lead=html.escape(_introduction(simulation)),
        summary="\n".join(_table(header, rows) for header, *rows in summaries),
        gains=_gain_table(simulation),
        sections="\n".join(sections),
        gnbs=_gnb_table(simulation),
        settings=_table(["Setting", "Value"], _flatten(facts), "words"),
    )
    write_text(folder / "report.html", page)


def _figure(entry: _ReportFigure, simulation: Simulation, folder: Path, images: str) -> str:
    """Draw one figure, save it as an image file, and return its HTML with the image embedded."""
    figure, path = entry.draw(simulation), folder / "figures" / f"{entry.stem}.{images}"
    save_figure(figure, path)
    if images == "png":
        picture = path.read_bytes()
    else:
        figure.savefig(drawn := io.BytesIO(), format="png", dpi=150)
        picture = drawn.getvalue()
    source, single_method = base64.b64encode(picture).decode(), not simulation.comparisons()
    caption = html.escape((single_method and entry.single_method_caption) or entry.caption)
    kind = "wide" if figure.get_figwidth() > 6 else "narrow"
    return (
        f'<figure class="{kind}"><img alt="{caption}" src="data:image/png;base64,{source}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def _introduction(simulation: Simulation) -> str:
    """Return the opening sentences of the report, which say what was simulated."""
    settings, error_m = simulation.settings, simulation.settings.position_error_m
    noise = f" Planners see positions with an error of {error_m:g} m." if error_m else ""
    return (
        f"{settings.duration_s:g} s of traffic, {simulation.vehicles:,} vehicles and "
        f"{len(simulation.network.gnb_ids):,} gNBs on the {settings.channel} channel. "
        f"Planned every {settings.period_s:g} s and scored every {1e3 * settings.step_s:g} ms, "
        f"with seed {settings.seed}.{noise}"
    )


def _gain_table(simulation: Simulation) -> str:
    """Return the HTML table of each method's gains over its baselines, or "" if there are none."""
    rows = []
    for method, baseline in simulation.comparisons():
        found = simulation.gains(method, baseline)
        cells = {
            k: "-" if found[k] is None else format(found[k], f) for k, (_, f) in _GAINS.items()
        }
        cells["coverage_gain"] = cells["coverage_gain"].rstrip("%")
        rows.append([f"{method} on {baseline}", *cells.values()])
    return _table(["Gain of", *(title for title, _ in _GAINS.values())], rows) if rows else ""


def _gnb_table(simulation: Simulation) -> str:
    """Return the HTML table of the data that each gNB delivered under each method."""
    columns = [result.gnbs["data_gbit"] for result in simulation.methods.values()]
    rows = (
        [name, *(f"{data:,.2f}" for data in row)]
        for name, *row in zip(simulation.network.gnb_ids, *columns, strict=True)
    )
    return _table(["gNB", *simulation.methods], rows)


def _flatten(document: Mapping[str, object], prefix: str = "") -> list[list[str]]:
    """Flatten nested settings into [dotted key, text] rows, leaving out those that are None."""
    rows = []
    for key, value in document.items():
        if isinstance(value, Mapping):
            rows += _flatten(value, prefix=f"{prefix}{key}.")
        elif value is not None:
            text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
            rows.append([prefix + key, text])
    return rows


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "numbers") -> str:
    """Return an HTML table with its text escaped. `kind` is the CSS class of its container."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return f'<div class="{kind}"><table>\n{line("th", header)}\n{body}\n</table></div>'
