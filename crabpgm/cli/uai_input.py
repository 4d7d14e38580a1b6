"""What `infer` and `verify` share: evidence, and errors that name the files."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crabpgm.errors import InputError, ModelError

if TYPE_CHECKING:
    from crabpgm.mrf.pairwise import PairwiseMRF

EvidenceOption = Annotated[
    Path | None,
    typer.Option(
        "--evidence",
        metavar="FILE|NAME=STATE,...",
        help="Observed states: by name, or a file of names or in either UAI layout.",
    ),
]
SampleOption = Annotated[
    int | None,
    typer.Option(min=0, metavar="N", help="Which sample, from 0, if the evidence holds several."),
]


def load_evidence(
    path: Path | None, sample: int | None, mrf: "PairwiseMRF | None" = None
) -> dict[Any, Any]:
    """The evidence that the options give, which may be none, in the model's own names."""
    from crabpgm.mrf.io.evidence import evidence_by_name, read_evidence

    if path is not None and ("=" not in str(path) or os.path.exists(path)):
        return read_evidence(path, sample=sample, model=mrf)
    if sample is not None:
        raise InputError("--sample chooses from an evidence file; give one with --evidence")
    return {} if path is None else evidence_by_name(path.as_posix(), "--evidence", mrf)


@contextlib.contextmanager
def naming(model: Path, evidence: Path | None) -> Iterator[None]:
    """Put the files' names in front of a fault that only shows during inference."""
    try:
        yield
    except ModelError as error:
        files = f"{model} with {evidence}" if evidence else model
        raise type(error)(f"{files}: {error}") from None
