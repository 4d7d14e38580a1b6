"""Reads a model file of any format, which is recognised by its suffix or else by its start."""

import os
import re

from crabpgm.errors import InputError
from crabpgm.mrf.io.bif import read_bif
from crabpgm.mrf.io.hugin import read_net
from crabpgm.mrf.io.libdai import read_fg
from crabpgm.mrf.io.uai import read_uai
from crabpgm.mrf.io.xdsl import read_xdsl
from crabpgm.mrf.io.xmlbif import read_xmlbif
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.support.progress import stage
from crabpgm.support.reading import marked_encoding, open_input
from crabpgm.support.writing import PathLike, suffix_of

_READERS = {
    ".uai": read_uai,
    ".lg": read_uai,
    ".fg": read_fg,
    ".bif": read_bif,
    ".xmlbif": read_xmlbif,
    ".bifxml": read_xmlbif,
    ".net": read_net,
    ".xdsl": read_xdsl,
}
_UNSUPPORTED = {
    ".wcsp": "toulbar2's WCSP",
    ".cfn": "toulbar2's CFN",
    ".erg": "the Ergo",
    ".ergo": "the Ergo",
    ".cnf": "the DIMACS CNF",
    ".wcnf": "the DIMACS WCNF",
    ".dne": "Netica's DNE",
    ".neta": "Netica's binary",
    ".dsc": "the MSBN DSC",
    ".dsl": "GeNIe's older DSL",
    ".hkb": "Hugin's binary",
    ".pgmx": "OpenMarkov's ProbModelXML",
    ".o3prm": "aGrUM's O3PRM",
    ".rda": "R's binary",
    ".rds": "R's binary",
}
"""Formats of other tools that are recognised only so that the refusal can name them."""
_OPENINGS = {
    ".uai": r"(?i)(MARKOV|BAYES)\b",
    ".bif": r"(network|variable)\s",
    ".xmlbif": r"(?is)(?=<).*?<(!DOCTYPE )?BIF\b",
    ".xdsl": r"(?s)(?=<).*?<smile\b",
    ".net": r"net\s*\{|(discrete\s+)?node\s|class\s+\S+\s*\{",
    ".dne": r"bnet\s",
    ".dsc": r"belief network\s",
    ".dsl": r"net\s+\w+\s*\{",
    ".wcsp": r"[A-Za-z]\S*([ \t]+\d+){4}\s",
    ".fg": r"\d+\s+\d+\s",
}
_COMMENTS = re.compile(r"(#|%|//)[^\r\n]*|/\*(?s:.*?)(\*/|\Z)")
_HEAD_BYTES = 2**16
_ADVICE = "save it as UAI, BIF, XMLBIF, Hugin NET, XDSL or libDAI's .fg"


def read_model(path: PathLike, *, normalise: bool = False) -> PairwiseMRF:
    """Read a model in the UAI, BIF, XMLBIF, Hugin NET, GeNIe XDSL or libDAI format.

    The suffix tells the format (.uai, .LG, .bif, .xmlbif, .net, .xdsl, .fg), or else the file's
    first words. Variables and states keep the file's names and order; those of UAI and libDAI are
    numbers.

    Args:
        path: The file, which may be compressed with gzip, xz or bzip2. A pipe with no suffix is
            read as UAI.
        normalise: Whether to scale each row of a Bayesian network's tables to sum to one, for a
            file that holds counts or percentages. A row of zeros becomes uniform.

    Returns:
        The model, with a factor for each table of the file.

    Raises:
        InputError: the file is malformed, or in none of these formats.
        TooLargeError: the model is past a limit, or would not fit in memory.

    Warns:
        CrabWarning: the rows of a Bayesian network's table do not sum to one.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("coin.fg").write_text("1  1 7 2  2  0 0.25  1 0.75")
        >>> mrf = read_model("coin.fg")
        >>> mrf.variables, mrf.potential(7)
        ([7], array([0.25, 0.75]))
    """
    suffix = _recognise_format(path)
    if suffix in _UNSUPPORTED:
        raise InputError(
            f"{path}: is in {_UNSUPPORTED[suffix]} format ({suffix}), which is not read; {_ADVICE}"
        )
    with stage(f"reading {path}"):
        return _READERS[suffix or ".uai"](path, normalise=normalise)


def is_model(path: PathLike) -> bool:
    """Return whether a file looks like a graphical model, by its suffix or its first words."""
    try:
        return _recognise_format(path) is not None
    except InputError:
        return False


def names_other_format(path: PathLike) -> bool:
    """Return whether a file's suffix stands for a model format other than UAI."""
    suffix = suffix_of(path)
    return suffix in _UNSUPPORTED or _READERS.get(suffix, read_uai) is not read_uai


def _recognise_format(path: PathLike) -> str | None:
    """Return the usual suffix of a model file's format, or None if it is not recognised."""
    suffix = suffix_of(path)
    is_known = suffix in _READERS or suffix in _UNSUPPORTED
    # XMLBIF is often saved as .bif too. A pipe can be read only once, so it is not looked into.
    if (suffix == ".bif" or suffix not in _READERS) and os.path.isfile(path):
        with open_input(path) as stream:
            head = stream.read(_HEAD_BYTES)
        text = head.decode(marked_encoding(head) or "utf-8", "replace").lstrip()
        text = text if text.startswith("<") else _COMMENTS.sub(" ", text).lstrip()
        for usual_suffix, opening in _OPENINGS.items():
            # Several formats begin with numbers, as libDAI's does, so there a suffix says more.
            if re.match(opening, text) and not (is_known and usual_suffix == ".fg"):
                return usual_suffix
    return suffix if is_known else None
