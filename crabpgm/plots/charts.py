"""Provides what the charts of simulations and sweeps share: blank axes, and each method's style."""

import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crabpgm.errors import InputError
from crabpgm.plots.saving import IMAGE_FORMATS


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
}
_SPARE_STYLES = (
    LineStyle("#CC79A7", (0, (5, 1)), "^"),
    LineStyle("#332288", (0, (3, 1, 1, 1, 1, 1)), "v"),
    LineStyle("#56B4E9", (0, (2, 1)), "P"),
    LineStyle("#000000", (0, (8, 2)), "X"),
    LineStyle("#999933", (0, (1, 2)), "<"),
    LineStyle("#882255", (0, (6, 1, 2, 1)), ">"),
)


def line_styles(methods: Iterable[str]) -> dict[str, LineStyle]:
    """Return a style for each method: a fixed one for the paper's, and spare ones for the rest."""
    spare = itertools.cycle(_SPARE_STYLES)
    return {
        name: (_STYLES.get(name) or next(spare))._replace(label=escape_label(name))
        for name in dict.fromkeys(methods)
    }


def escape_label(text: str) -> str:
    """Escape a user's text so that matplotlib neither sets it as maths nor hides it in a legend."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def blank_chart(x_label: str, y_label: str, width_in: float = 4.8) -> tuple[Figure, Axes]:
    """Return a new figure and its labelled axes, in the style of the report."""
    figure = Figure(figsize=(width_in, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.9")
    return figure, axes


def check_image_format(name: str) -> str:
    """Return an image format's name in lower case, or raise `InputError` if it is not supported."""
    suffix = name.lower().lstrip(".")
    if suffix not in IMAGE_FORMATS:
        raise InputError(f"images are written as {', '.join(IMAGE_FORMATS)}, not {name!r}")
    return suffix


def image_names(stems: Iterable[str]) -> str:
    """Return a regular expression that matches the files of the named figures in any format."""
    return rf"figures/({'|'.join(map(re.escape, stems))})\.({'|'.join(IMAGE_FORMATS)})"
