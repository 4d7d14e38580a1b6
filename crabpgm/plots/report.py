"""The report of a simulation: one page that needs no other file, and its figures as images."""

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
from crabpgm.formats.folder import output_folder
from crabpgm.formats.results import result_names, summary_rows, write_results
from crabpgm.plots import gains, performance
from crabpgm.plots.charts import check_image_format, image_names
from crabpgm.plots.saving import save_figure
from crabpgm.simulation.results import Simulation
from crabpgm.simulation.settings import Settings
from crabpgm.support.progress import stage
from crabpgm.support.writing import PathLike, write_text


class _Exhibit(NamedTuple):
    draw: Callable[[Simulation], Figure]
    caption: str
    caption_alone: str = ""
    """Takes the caption's place when there is no second method to compare with."""

    @property
    def stem(self) -> str:
        return self.draw.__name__.replace("_", "-")


_SECTIONS = {
    "Overall": [
        _Exhibit(performance.data_delivered, "Data delivered to all vehicles."),
        _Exhibit(performance.coverage, "Coverage: the share of vehicles served, on average."),
        _Exhibit(performance.vehicle_rate, "CDF of vehicle rate, unserved vehicles included."),
    ],
    "Beams and service": [
        _Exhibit(performance.covered_per_beam, "CDF of vehicles in range and in a main lobe."),
        _Exhibit(performance.served_per_beam, "CDF of vehicles served per beam."),
        _Exhibit(performance.service_time, "CDF of service time per vehicle."),
    ],
    "By gNB": [
        _Exhibit(gains.gain_per_gnb, "Gain per gNB.", "Data per gNB."),
    ],
    "By zone": [
        _Exhibit(gains.gain_per_zone, "Gain per zone. △ is a gNB.", "Data per zone. △ is a gNB."),
    ],
    "Fairness and cost": [
        _Exhibit(performance.fairness, "Jain's index: 1 when all vehicles get the same rate."),
        _Exhibit(performance.planning_time, "Planning time, which is not charged to a method."),
        _Exhibit(performance.overhead, "Messages and bytes of inference, in all."),
    ],
    "Over time": [
        _Exhibit(performance.rate_over_time, "Total rate, period by period."),
    ],
}

_GAINS = {
    "data_gain": ("Data", "+.0%"),
    "coverage_gain": ("Coverage (points)", "+.1%"),
    "mean_gnb_gain": ("Mean gain of a gNB", "+.0%"),
    "median_gnb_gain": ("Median gain of a gNB", "+.0%"),
    "gnbs_gaining": ("gNBs that gain", ".0%"),
    "gnbs_gaining_half": ("gNBs that gain half or more", ".0%"),
    "gnbs_doubling": ("gNBs that double", ".0%"),
}


def simulation_folder(
    folder: PathLike, settings: Settings, inputs: Iterable[PathLike | None]
) -> AbstractContextManager[Path]:
    """`output_folder`, for every output of a simulation. Plan files count among the inputs."""
    figures = image_names(each.stem for exhibits in _SECTIONS.values() for each in exhibits)
    names = *result_names(Path(folder), settings.methods), r"report\.html", figures
    plans = [entrant.text for entrant in settings.entrants if entrant.stored]
    return output_folder(folder, names, [*inputs, *plans])


def save_simulation(simulation: Simulation, folder: PathLike, *, images: str = "png") -> None:
    """Write what `crabpgm simulate` writes: summary, tables, plans, figures and report.

    >>> import tempfile
    >>> from crabpgm import generate_city, generate_traffic, simulate
    >>> city, traffic = generate_city(size=2), generate_traffic(1, size=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_simulation(simulate(city, traffic, methods="dbscan", step_s=1), folder)
    ...     Path(folder, "report.html").exists()
    True

    Args:
        simulation: from `simulate`.
        folder: made if need be. An earlier simulation's files are replaced only once all the new
            ones are complete, and other files are left alone.
        images: the figures' format: "png", "svg" or "pdf".

    Returns:
        Nothing. The report is `report.html` in the folder.

    Raises:
        InputError: an unknown image format.
        OutputError: the folder cannot be written, or an output would replace an input.
    """
    if not isinstance(simulation, Simulation):
        raise InputError(
            f"simulation must come from simulate, not be a {type(simulation).__name__}"
        )
    inputs = [*simulation.network.sources, simulation.trace_path]
    with simulation_folder(folder, simulation.settings, inputs) as draft:
        write_simulation(simulation, draft, check_image_format(images))


def write_simulation(simulation: Simulation, folder: Path, images: str) -> None:
    write_results(simulation, folder)
    (folder / "figures").mkdir()
    sections = []
    with stage("drawing the report", sum(map(len, _SECTIONS.values()))) as advance:
        for title, exhibits in _SECTIONS.items():
            figures = "\n".join(_figure(each, simulation, folder, images) for each in exhibits)
            sections.append(f'<h2>{title}</h2>\n<div class="figures">\n{figures}\n</div>')
            advance(len(exhibits))
    facts = {
        k: v for k, v in simulation.to_dict().items() if k not in ("methods", "central", "gains")
    }
    header, *rows = summary_rows(simulation)
    template = resources.files("crabpgm.plots").joinpath("report.html").read_text("utf-8")
    page = string.Template(template).substitute(
        lead=html.escape(_lead(simulation)),
        summary=_table(header, rows),
        gains=_gain_table(simulation),
        sections="\n".join(sections),
        gnbs=_gnb_table(simulation),
        settings=_table(["Setting", "Value"], _flat(facts), "words"),
    )
    write_text(folder / "report.html", page)


def _figure(exhibit: _Exhibit, simulation: Simulation, folder: Path, images: str) -> str:
    figure, path = exhibit.draw(simulation), folder / "figures" / f"{exhibit.stem}.{images}"
    save_figure(figure, path)
    if images == "png":
        picture = path.read_bytes()
    else:
        figure.savefig(drawn := io.BytesIO(), format="png", dpi=150)
        picture = drawn.getvalue()
    source, alone = base64.b64encode(picture).decode(), not simulation.comparisons()
    caption = html.escape((alone and exhibit.caption_alone) or exhibit.caption)
    kind = "wide" if figure.get_figwidth() > 6 else "narrow"
    return (
        f'<figure class="{kind}"><img alt="{caption}" src="data:image/png;base64,{source}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def _lead(simulation: Simulation) -> str:
    settings, error_m = simulation.settings, simulation.settings.position_error_m
    noise = f" Planners see positions with an error of {error_m:g} m." if error_m else ""
    return (
        f"{settings.duration_s:g} s of traffic, {simulation.vehicles:,} vehicles and "
        f"{len(simulation.network.gnb_ids):,} gNBs on the {settings.channel} channel. "
        f"Planned every {settings.period_s:g} s and scored every {1e3 * settings.step_s:g} ms, "
        f"with seed {settings.seed}.{noise}"
    )


def _gain_table(simulation: Simulation) -> str:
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
    columns = [result.gnbs["data_gbit"] for result in simulation.methods.values()]
    rows = (
        [name, *(f"{data:,.2f}" for data in row)]
        for name, *row in zip(simulation.network.gnb_ids, *columns, strict=True)
    )
    return _table(["gNB", *simulation.methods], rows)


def _flat(document: Mapping[str, object], prefix: str = "") -> list[list[str]]:
    rows = []
    for key, value in document.items():
        if isinstance(value, Mapping):
            rows += _flat(value, prefix=f"{prefix}{key}.")
        elif value is not None:
            text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
            rows.append([prefix + key, text])
    return rows


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "numbers") -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return f'<div class="{kind}"><table>\n{line("th", header)}\n{body}\n</table></div>'
