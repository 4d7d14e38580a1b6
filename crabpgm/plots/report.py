"""The report of a simulation: one page that needs no other file, and its figures as images."""

import base64
import html
import io
import string
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from crabpgm.formats.folder import output_folder
from crabpgm.formats.results import RESULT_NAMES, summary_rows, write_results
from crabpgm.plots import gains, performance
from crabpgm.plots.charts import check_image_format, image_names
from crabpgm.plots.saving import save_figure
from crabpgm.simulation.results import Simulation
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
        _Exhibit(performance.overhead, "Messages and bytes of belief propagation, in all."),
    ],
    "Over time": [
        _Exhibit(performance.rate_over_time, "Total rate, period by period."),
    ],
}

SIMULATION_NAMES = (
    *RESULT_NAMES,
    r"report\.html",
    image_names(exhibit.stem for exhibits in _SECTIONS.values() for exhibit in exhibits),
)
"""Every output of a simulation, as `output_folder` takes them."""


def save_simulation(simulation: Simulation, folder: PathLike, *, images: str = "png") -> None:
    """Write what `crabpgm simulate` writes: summary, tables, plans, figures and report.

    They replace an earlier simulation's in the folder only once all are complete. `images` is
    `png`, `svg` or `pdf`.
    """
    inputs = [*simulation.network.sources, simulation.trace_path]
    with output_folder(folder, SIMULATION_NAMES, inputs) as draft:
        write_simulation(simulation, draft, check_image_format(images))


def write_simulation(simulation: Simulation, folder: Path, images: str) -> None:
    write_results(simulation, folder)
    (folder / "figures").mkdir()
    sections = []
    for title, exhibits in _SECTIONS.items():
        figures = "\n".join(_figure(each, simulation, folder, images) for each in exhibits)
        sections.append(f'<h2>{title}</h2>\n<div class="figures">\n{figures}\n</div>')
    header, *rows = summary_rows(simulation)
    template = resources.files("crabpgm.plots").joinpath("report.html").read_text("utf-8")
    page = string.Template(template).substitute(
        lead=html.escape(_lead(simulation)),
        summary=_table(header, rows),
        gains=_gain_list(simulation),
        sections="\n".join(sections),
        gnbs=_gnb_table(simulation),
        settings=_table(["Setting", "Value"], _flat(simulation.to_dict(), skip="methods"), "words"),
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
    settings = simulation.settings
    return (
        f"{settings.duration_s:g} s of traffic, {simulation.vehicles:,} vehicles and "
        f"{len(simulation.network.gnb_ids):,} gNBs on the {settings.channel} channel. "
        f"Planned every {settings.period_s:g} s and scored every {1e3 * settings.step_s:g} ms, "
        f"with seed {settings.seed}."
    )


def _gain_list(simulation: Simulation) -> str:
    items = []
    for pair in simulation.comparisons():
        data, other = (simulation.methods[name].metrics["data_gbit"] or 0 for name in pair)
        if other:
            change = f"{abs(data / other - 1):.0%} {'more' if data >= other else 'less'}"
            items.append(f"<li>{pair[0]} delivers <strong>{change}</strong> than {pair[1]}.</li>")
    return f"<ul>{''.join(items)}</ul>" if items else ""


def _gnb_table(simulation: Simulation) -> str:
    columns = [result.gnbs["data_gbit"] for result in simulation.methods.values()]
    rows = (
        [name, *(f"{data:,.2f}" for data in row)]
        for name, *row in zip(simulation.network.gnb_ids, *columns, strict=True)
    )
    return _table(["gNB", *simulation.methods], rows)


def _flat(document: Mapping[str, object], skip: str = "", prefix: str = "") -> list[list[str]]:
    rows = []
    for key, value in document.items():
        if isinstance(value, Mapping):
            rows += _flat(value, prefix=f"{prefix}{key}.") if key != skip else []
        elif value is not None:
            text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
            rows.append([prefix + key, text])
    return rows


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "numbers") -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return f'<div class="{kind}"><table>\n{line("th", header)}\n{body}\n</table></div>'
