"""Writes a figure to a file, whole or not at all."""

import warnings
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from crabpgm.errors import InputError
from crabpgm.plots.fonts import find_fonts
from crabpgm.support.writing import PathLike, atomic_output

# With no date inside, the same figure gives the same bytes.
_METADATA = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
IMAGE_FORMATS = tuple(_METADATA)


def image_format(path: PathLike) -> str:
    """The format that a file's suffix names. Raises `InputError` if it names none of ours."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in IMAGE_FORMATS:
        raise InputError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    return suffix


def save_figure(figure: Figure, path: PathLike) -> None:
    kind = image_format(path)
    find_fonts(figure)
    with atomic_output(path) as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing", UserWarning)
        with rc_context({"svg.hashsalt": "crabpgm"}):
            figure.savefig(stream, format=kind, dpi=160, metadata=_METADATA[kind])
