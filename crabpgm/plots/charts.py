"""What the charts of simulations and sweeps share: a blank figure, and each method's look."""

import re
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crabpgm.errors import InputError
from crabpgm.plots.saving import IMAGE_FORMATS

# Okabe and Ito's colours, with dashes and markers that keep the methods apart in grey.
_LOOKS = {
    "crab": ("#E69F00", "--", "s"),
    "crab-plus": ("#D55E00", "-", "*"),
    "dbscan": ("#0072B2", ":", "o"),
    "cawbm": ("#009E73", "-.", "D"),
}
_OTHER_LOOK = ("#CC79A7", (0, (5, 1)), "^")


def colour_of(method: str) -> str:
    return _LOOKS.get(method, _OTHER_LOOK)[0]


def marker_of(method: str) -> str:
    return _LOOKS.get(method, _OTHER_LOOK)[2]


def line_of(method: str) -> dict[str, Any]:
    colour, dashes, _ = _LOOKS.get(method, _OTHER_LOOK)
    return {"color": colour, "linestyle": dashes, "linewidth": 1.8, "label": method}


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
