"""Provides what the charts of simulations and sweeps share: blank axes, and each method's style."""

import itertools
import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crabpgm.errors import InputError
from crabpgm.plots.saving import IMAGE_FORMATS

LEFT_MARGIN_IN, BOTTOM_MARGIN_IN = 0.9, 0.55
"""Axes from `place_axes` need these margins for their tick labels and axis labels."""


class LineStyle(NamedTuple):
    """A line style holds the colour, dashes, marker and legend label of one method."""

    colour: str
    dashes: Any
    marker: str
    label: str = ""

    @property
    def line(self) -> dict[str, Any]:
        """The style as keyword arguments for a matplotlib line."""
        return {"color": self.colour, "linestyle": self.dashes, "lw": 1.8, "label": self.label}


# Okabe and Ito's colours, then Tol's, with dashes and markers that keep the methods apart in grey.
_STYLES = {
    "crab": LineStyle("#E69F00", "--", "s"),
    "crab-plus": LineStyle("#D55E00", "-", "*"),
    "dbscan": LineStyle("#0072B2", ":", "o"),
    "cawbm": LineStyle("#009E73", "-.", "D"),
    "coordinated": LineStyle("#332288", "-", "P"),
    "per-user": LineStyle("#555555", (0, (4, 2)), "X"),
}
_SPARE_STYLES = (
    LineStyle("#CC79A7", (0, (5, 1)), "^"),
    LineStyle("#44AA99", (0, (3, 1, 1, 1, 1, 1)), "v"),
    LineStyle("#56B4E9", (0, (2, 1)), "P"),
    LineStyle("#000000", (0, (8, 2)), "X"),
    LineStyle("#999933", (0, (1, 2)), "<"),
    LineStyle("#882255", (0, (6, 1, 2, 1)), ">"),
)


def line_styles(methods: Iterable[str]) -> dict[str, LineStyle]:
    """Return a style for each method: a fixed one for the main ones, or else a spare."""
    spare = itertools.cycle(_SPARE_STYLES)
    return {
        name: (_STYLES.get(name) or next(spare))._replace(label=escape_label(name))
        for name in dict.fromkeys(methods)
    }


def escape_label(text: str) -> str:
    """Escape a user's text so that matplotlib neither sets it as maths nor hides it in a legend."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def blank_chart(x_label: str, y_label: str, width_in: float = 4.8) -> tuple[Figure, Axes]:
    """Return a new figure and its labelled axes, whose margins adapt to what is drawn."""
    figure = Figure(figsize=(width_in, 3.4), layout="constrained")
    return figure, style_axes(figure.add_subplot(), x_label, y_label)


def style_axes(axes: Axes, x_label: str, y_label: str) -> Axes:
    """Label the axes and give them the grid and frame of the report, and return them."""
    axes.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.9")
    return axes


def fixed_figure(width_in: float, height_in: float) -> Figure:
    """Return a figure with no layout engine, for `place_axes`."""
    with rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
        return Figure(figsize=(width_in, height_in))


def place_axes(
    figure: Figure, left_in: float, bottom_in: float, width_in: float, height_in: float
) -> Axes:
    """Add axes at a fixed place, with their labels at fixed distances from them.

    matplotlib's automatic layout measures every label several times, which would more than double
    the time that a report takes to draw.
    """
    across, up = figure.get_size_inches()
    axes = figure.add_axes((left_in / across, bottom_in / up, width_in / across, height_in / up))
    axes.xaxis.set_label_coords(0.5, -0.3 / height_in)
    axes.yaxis.set_label_coords(-(LEFT_MARGIN_IN - 0.22) / width_in, 0.5)
    return axes


def slanted_height_in(labels: Iterable[str], degrees: float, font_size: float = 10) -> float:
    """Estimate the height of the longest of some tick labels, when rotated by `degrees`."""
    length_in = 0.62 * font_size / 72 * max(map(len, labels), default=0)
    return length_in * math.sin(math.radians(degrees))


def short_label(text: str, most_letters: int = 24) -> str:
    """Return a user's name or id as a label on one line, with its middle cut out if it is long."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    if len(text) > most_letters:
        text = f"{text[: most_letters // 2 - 1]}…{text[-(most_letters // 2) :]}"
    return escape_label(text)


def check_image_format(name: str) -> str:
    """Return an image format's name in lower case, or raise `InputError` if it is not supported."""
    suffix = name.lower().lstrip(".")
    if suffix not in IMAGE_FORMATS:
        raise InputError(f"images are written as {', '.join(IMAGE_FORMATS)}, not {name!r}")
    return suffix


def image_names(stems: Iterable[str]) -> str:
    """Return a regular expression that matches the files of the named figures in any format."""
    return rf"figures/({'|'.join(map(re.escape, stems))})\.({'|'.join(IMAGE_FORMATS)})"
