"""Reads a model file of any format, which is recognised by its suffix or else by its start."""

import os
import re

from crabpgm.errors import InputError
from crabpgm.mrf.io.bayes_nets import read_bif, read_net, read_xmlbif
from crabpgm.mrf.io.libdai import read_fg
from crabpgm.mrf.io.uai import read_uai
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.support.reading import marked_encoding, open_input
from crabpgm.support.writing import PathLike

_READERS = {"uai": read_uai, "fg": read_fg, "bif": read_bif, "xmlbif": read_xmlbif, "net": read_net}
_COMMENTS = re.compile(r"(#|%|//)[^\r\n]*|/\*(?s:.*?)(\*/|\Z)")
_OPENINGS = {
    "uai": r"(?i)(MARKOV|BAYES)\b",
    "fg": r"\d+\s+\d+\s",
    "bif": r"(network|variable)\s",
    "xmlbif": r"(?is)(?=<).*?<(!DOCTYPE )?BIF\b",
    "net": r"net\s*\{|(discrete\s+)?node\s",
}
_HEAD_BYTES = 2**16


def read_model(path: PathLike) -> PairwiseMRF:
    """Read a model in the UAI, BIF, XMLBIF, Hugin NET or libDAI format, gzipped or not.

    The suffix tells the format (.uai, .bif, .xmlbif, .net, .fg), or else the file's first words.
    Variables and states keep the file's names and order; those of UAI and libDAI are numbers.

    >>> from pathlib import Path
    >>> _ = Path("coin.fg").write_text("1  1 7 2  2  0 0.25  1 0.75")
    >>> mrf = read_model("coin.fg")
    >>> mrf.variables, mrf.potential(7)
    ([7], array([0.25, 0.75]))

    Args:
        path: the file. A pipe with no suffix is read as UAI.

    Returns:
        The model, with a factor for each table of the file.

    Raises:
        InputError: the file is malformed, or in none of these formats.
        TooLargeError: the model is past a limit, or would not fit in memory.

    Warns:
        CrabWarning: the rows of a Bayesian network's table do not sum to one.
    """
    return _READERS[_format(path) or "uai"](path)


def is_model(path: PathLike) -> bool:
    """Return whether a file looks like a graphical model, by its suffix or its first words."""
    try:
        return _format(path) is not None
    except InputError:
        return False


def _format(path: PathLike) -> str | None:
    """Return the name of a model file's format, or None if it is not recognised."""
    suffix = os.path.splitext(str(path).lower().removesuffix(".gz"))[1][1:]
    if suffix in _READERS and suffix != "bif":  # XMLBIF is often saved as .bif too.
        return suffix
    if os.path.isfile(path):  # A pipe can be read only once.
        with open_input(path) as stream:
            head = stream.read(_HEAD_BYTES)
        text = head.decode(marked_encoding(head) or "utf-8", "replace").lstrip()
        text = text if text.startswith("<") else _COMMENTS.sub(" ", text).lstrip()
        for name, opening in _OPENINGS.items():
            if re.match(opening, text):
                return name
    return suffix if suffix in _READERS else None
