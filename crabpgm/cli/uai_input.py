"""What `infer` and `verify` share: an evidence file, and errors that name the files."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from crabpgm.errors import InputError, ModelError

EvidenceOption = Annotated[
    Path | None,
    typer.Option("--evidence", metavar="FILE", help="Observed states, in either UAI layout."),
]
SampleOption = Annotated[
    int | None,
    typer.Option(min=0, metavar="N", help="Which sample, from 0, if the evidence holds several."),
]


def load_evidence(path: Path | None, sample: int | None) -> dict[int, int]:
    """The evidence that the options name, which may be none."""
    from crabpgm.mrf.io.uai import read_evidence

    if path is None and sample is not None:
        raise InputError("--sample chooses from an evidence file; give one with --evidence")
    return {} if path is None else read_evidence(path, sample=sample)


@contextlib.contextmanager
def naming(model: Path, evidence: Path | None) -> Iterator[None]:
    """Put the files' names in front of a fault that only shows during inference."""
    try:
        yield
    except ModelError as error:
        files = f"{model} with {evidence}" if evidence else model
        raise type(error)(f"{files}: {error}") from None
