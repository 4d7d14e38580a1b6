"""Reads the evidence and the targets that the toolkit's commands take, and names their files."""

import contextlib
import csv
import itertools
import os
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crabpgm.errors import InputError, ModelError

if TYPE_CHECKING:
    from crabpgm.mrf.evidence_table import EvidenceTable
    from crabpgm.mrf.pairwise import PairwiseMRF

EvidenceOption = Annotated[
    list[str] | None,
    typer.Option(
        "--evidence",
        metavar="FILE|NAME=STATE,...",
        help="Observed states: by name, or a file of names or in either UAI layout. Repeatable.",
    ),
]
SampleOption = Annotated[
    int | None,
    typer.Option(min=0, metavar="N", help="Which sample, from 0, if the evidence holds several."),
]


def load_evidence(
    given: list[str] | None, sample: int | None, mrf: "PairwiseMRF"
) -> dict[Any, Any]:
    """Read the evidence that `--evidence` and `--sample` give, in the model's own names."""
    from crabpgm.mrf.io.evidence import evidence_by_name, observe, read_evidence

    files = [item for item in given or () if "=" not in item or os.path.exists(item)]
    if sample is not None and not files:
        raise InputError("--sample chooses from an evidence file; give one with --evidence")
    named = "\n".join(item for item in given or () if item not in files)
    evidence = evidence_by_name(named, "--evidence", mrf) if named else {}
    for file in files:
        for variable, state in read_evidence(file, sample=sample, model=mrf).items():
            observe(evidence, variable, state, file)
    return evidence


def load_soft_evidence(
    given: list[str] | None, mrf: "PairwiseMRF"
) -> dict[Any, list[float]] | None:
    """Parse each `--soft-evidence NAME=L1,L2,...` into a likelihood for each state."""
    likelihoods = {}
    for item in given or ():
        name, _, values = item.rpartition("=")
        try:
            numbers = [float(word) for word in values.replace(",", " ").split()]
        except ValueError:
            numbers = []
        if not (name and numbers):
            raise InputError(
                f"--soft-evidence: expected a name and a likelihood for each of its states, "
                f"such as Wet=0.8,0.2, not {item!r}"
            )
        [variable] = _variables_spelt([name], mrf, "--soft-evidence")
        if variable in likelihoods:
            raise InputError(f"--soft-evidence: {name} is given twice")
        likelihoods[variable] = numbers
    return likelihoods or None


def load_targets(given: list[str] | None, mrf: "PairwiseMRF") -> list[Hashable] | None:
    """Return the variables that `--targets` gives, by name or in UAI `.query` files."""
    from crabpgm.mrf.io.evidence import is_query_file, read_query

    if not given:
        return None
    targets: list[Hashable] = []
    for item in given:
        if item in mrf:  # A name may hold a comma.
            targets.append(item)
        elif is_query_file(item):
            targets += read_query(item, mrf)
        else:
            targets += _variables_spelt(item.rstrip(", ").split(","), mrf, "--targets")
    return list(dict.fromkeys(targets))


def _variables_spelt(words: list[str], mrf: "PairwiseMRF", option: str) -> list[Hashable]:
    """Return the model's variables that print as these words, or raise naming the option."""
    from crabpgm.mrf.model.checks import unknown_variable_error

    variables = {str(variable): variable for variable in mrf.variables}
    for word in words:
        if word.strip() not in variables:
            raise unknown_variable_error(option, word.strip()[:100], variables.values())
    return [variables[word.strip()] for word in words]


def read_evidence_table(path: Path) -> "EvidenceTable":
    """Read a CSV file whose header names variables, and whose cells are states or blank.

    Unlike the readers in `formats`, this keeps a row of blanks, which observes nothing.
    """
    from crabpgm.mrf.evidence_table import EvidenceTable
    from crabpgm.support.reading import read_lines

    lines = read_lines(path)
    first = next(lines, "")
    if not first.strip():
        raise InputError(f"{path}: the first line must name the variables, but it is empty")
    unquoted = "".join(first.split('"')[::2])
    separator = max(",;\t", key=unquoted.count)
    reader = csv.reader(
        itertools.chain([first], lines), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        header = [cell.strip() for cell in next(reader)]
        numbered = [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: not valid CSV ({error})") from None
    # An empty line is a blank cell in a table of one column, and otherwise no row at all.
    while numbered and not numbered[-1][1]:
        numbered.pop()
    numbered = [(line, row or [""]) for line, row in numbered if row or len(header) == 1]
    for line, row in numbered:
        if len(row) != len(header):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under a header of {len(header)}"
            )
    columns: dict[str, list[str]] = {}
    for position, name in enumerate(header):
        if name in columns:
            raise InputError(f"{path}: has two columns called {name!r}")
        cells = [row[position] for _, row in numbered]
        # pandas writes its index first, with no header, and a spreadsheet may add empty columns.
        if name or (position and any(cells)):
            columns[name] = cells
    return EvidenceTable(columns, len(numbered), str(path), [line for line, _ in numbered])


@contextlib.contextmanager
def naming_files(model: Path, evidence: list[str] | None) -> Iterator[None]:
    """Prefix the model and evidence file names to any `ModelError` raised inside the block."""
    try:
        yield
    except ModelError as error:
        files = f"{model} with {', '.join(evidence)}" if evidence else model
        raise type(error)(f"{files}: {error}") from None
