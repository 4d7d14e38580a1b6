"""`crabpgm fit`: estimates a model's tables from a CSV file of observations."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from crabpgm.cli.terminal import counted, say, say_json, tell
from crabpgm.cli.uai_input import read_evidence_table
from crabpgm.errors import CrabWarning, InputError

if TYPE_CHECKING:
    from crabpgm.mrf.evidence_table import EvidenceTable


def command(
    model: Annotated[
        Path,
        typer.Argument(
            help="A model file, which gives the variables, their states and the scopes."
        ),
    ],
    data: Annotated[
        Path,
        typer.Argument(help="A CSV file with a column for each variable. A blank is not observed."),
    ],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="The fitted model, as .uai, or as .LG for logarithms."),
    ],
    l2: Annotated[
        float, typer.Option("--l2", min=0, help="The weight of the L2 penalty. 0 turns it off.")
    ] = 0.1,
    counts: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="How often each row was seen. [default: count]"),
    ] = None,
    share_edges: Annotated[
        bool, typer.Option("--share-edges", help="Fit one table for all edges.")
    ] = False,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="auto, maximum-likelihood or pseudo-likelihood.")
    ] = "auto",
    max_iterations: Annotated[int, typer.Option(min=1, help="The most steps of L-BFGS.")] = 5000,
    tolerance: Annotated[float, typer.Option(help="The gradient at which to stop.")] = 1e-6,
    seed: Annotated[int, typer.Option(min=0, help="For the start, if variables are hidden.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Fit a Markov random field's tables to data.

    Uses maximum likelihood where exact inference is affordable, and pseudo-likelihood elsewhere.
    """
    from crabpgm.mrf.fitting.estimation import EXACT, FitSettings, fit_table
    from crabpgm.mrf.io.files import names_other_format, read_model
    from crabpgm.mrf.io.uai import write_uai
    from crabpgm.support.writing import check_outputs, suffix_of

    settings = FitSettings(l2, counts, share_edges, method, max_iterations, tolerance, seed)
    if names_other_format(output):
        raise InputError(
            f"{output}: a fitted model cannot be saved as {suffix_of(output)}; use .uai or .LG"
        )
    check_outputs([output], [model, data])
    # The model's tables are ignored, so it does not matter whether their rows sum to one.
    with warnings.catch_warnings(action="ignore", category=CrabWarning):
        mrf = read_model(model)
    table = read_evidence_table(data)
    is_numbered = mrf.variables == list(range(len(mrf.variables)))
    if is_numbered:
        table = _number_columns(table, len(mrf.variables), counts)
    fitted = fit_table(mrf, table, settings)
    write_uai(fitted.model, output)

    if not is_numbered:
        tell(f"{output} numbers the variables and states from 0, in the order of {model}")
    if as_json:
        fields = "method", "converged", "iterations", "observations", "log_likelihood"
        say_json({name: getattr(fitted, name) for name in fields})
        return
    measure = "log-likelihood" if fitted.method == EXACT else "log pseudo-likelihood"
    state = "converged" if fitted.converged else "not converged"
    say(f"{fitted.method} on {fitted.observations:,.10g} rows, with l2 = {l2:g}")
    say(f"{state} after {counted(fitted.iterations, 'iteration')}")
    per_row = fitted.log_likelihood / fitted.observations
    say(f"{measure} {fitted.log_likelihood:.6g} ({per_row:.6g} for each row)")


def _number_columns(
    table: "EvidenceTable", variable_count: int, counts: str | None
) -> "EvidenceTable":
    """Rename columns 0, 1, ... for a model with numbered variables, and report that guess.

    That is done only if there is one column for each variable, and no header is a number.
    """
    from crabpgm.mrf.fitting.data import COUNT_HEADERS

    columns = table.columns
    headers = [h for h in columns if h != counts and (counts or h.lower() not in COUNT_HEADERS)]
    if len(headers) != variable_count or any(header.isdecimal() for header in headers):
        return table
    tell("the model's variables have no names, so the columns are taken as 0, 1, ... in order")
    numbers = {header: number for number, header in enumerate(headers)}
    numbered = {numbers.get(header, header): cells for header, cells in columns.items()}
    return replace(table, columns=numbered)
