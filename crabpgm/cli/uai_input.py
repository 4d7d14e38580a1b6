"""The evidence options and the error context that the commands `infer` and `verify` share."""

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


@contextlib.contextmanager
def naming_files(model: Path, evidence: list[str] | None) -> Iterator[None]:
    """Prefix the model and evidence file names to any `ModelError` raised inside the block."""
    try:
        yield
    except ModelError as error:
        files = f"{model} with {', '.join(evidence)}" if evidence else model
        raise type(error)(f"{files}: {error}") from None
