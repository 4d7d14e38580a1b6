"""What the charts of simulations and sweeps share: a blank figure, and each method's look."""

import itertools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crabpgm.errors import InputError
from crabpgm.plots.saving import IMAGE_FORMATS


class Look(NamedTuple):
    colour: str
    dashes: Any
    marker: str
    label: str = ""

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "linestyle": self.dashes, "lw": 1.8, "label": self.label}


# Okabe and Ito's colours, then Tol's, with dashes and markers that keep the methods apart in grey.
_LOOKS = {
    "crab": Look("#E69F00", "--", "s"),
    "crab-plus": Look("#D55E00", "-", "*"),
    "dbscan": Look("#0072B2", ":", "o"),
    "cawbm": Look("#009E73", "-.", "D"),
}
_OTHER_LOOKS = (
    Look("#CC79A7", (0, (5, 1)), "^"),
    Look("#332288", (0, (3, 1, 1, 1, 1, 1)), "v"),
    Look("#56B4E9", (0, (2, 1)), "P"),
    Look("#000000", (0, (8, 2)), "X"),
    Look("#999933", (0, (1, 2)), "<"),
    Look("#882255", (0, (6, 1, 2, 1)), ">"),
)


def looks_of(methods: Iterable[str]) -> dict[str, Look]:
    """The paper's methods always look the same. The others take their looks in turn."""
    spare = itertools.cycle(_OTHER_LOOKS)
    return {
        name: (_LOOKS.get(name) or next(spare))._replace(label=literal(name))
        for name in dict.fromkeys(methods)
    }


def literal(text: str) -> str:
    """Text that matplotlib neither sets as a formula nor leaves out of a legend."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def blank_chart(x_label: str, y_label: str, width_in: float = 4.8) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width_in, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.9")
    return figure, axes


def check_image_format(name: str) -> str:
    suffix = name.lower().lstrip(".")
    if suffix not in IMAGE_FORMATS:
        raise InputError(f"images are written as {', '.join(IMAGE_FORMATS)}, not {name!r}")
    return suffix


def image_names(stems: Iterable[str]) -> str:
    """The files of these figures in any format, as `output_folder` takes them."""
    return rf"figures/({'|'.join(map(re.escape, stems))})\.({'|'.join(IMAGE_FORMATS)})"
