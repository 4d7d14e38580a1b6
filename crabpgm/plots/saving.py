"""Saves a figure to an image file atomically."""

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
    """Return the image format that a path's suffix names, or raise `InputError` if unsupported."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in IMAGE_FORMATS:
        raise InputError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    return suffix


def save_figure(figure: Figure, path: PathLike) -> None:
    """Save a figure atomically as PNG, SVG or PDF, with the same bytes for the same figure."""
    kind = image_format(path)
    find_fonts(figure)
    with atomic_output(path) as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing", UserWarning)
        with rc_context({"svg.hashsalt": "crabpgm"}):
            figure.savefig(stream, format=kind, dpi=160, metadata=_METADATA[kind])
