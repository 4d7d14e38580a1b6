"""`crabpgm verify`: belief propagation against exact marginals."""

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from crabpgm.cli.planning import SettingChanges, load_with_settings
from crabpgm.cli.terminal import counted, say, say_json
from crabpgm.cli.uai_input import EvidenceOption, SampleOption, load_evidence, naming_files
from crabpgm.errors import InputError

if TYPE_CHECKING:
    from crabpgm.mrf.verification import Comparison, Verification

CHECK_FAILED = 1
_APPROXIMATE = "with loops, belief propagation is an approximation, so this error is no failure"


def command(
    file: Annotated[Path, typer.Argument(help="A network, or a model as for infer.")],
    evidence: EvidenceOption = None,
    sample: SampleOption = None,
    tolerance: Annotated[float, typer.Option(help="The largest error allowed on a tree.")] = 1e-9,
    candidates: Annotated[int, typer.Option(min=1, help="States per gNB of a network.")] = 32,
    seed: Annotated[int, typer.Option(min=0, help="For a network's candidates.")] = 0,
    changes: SettingChanges = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the outcome as JSON.")] = False,
) -> None:
    """Check belief propagation against exact marginals.

    They are pgmpy's, or where the model is too large for it those of our own junction tree.
    On a tree the two must agree, or the exit status is 1. With loops the error is only reported.
    Where exact inference would not fit, two parts of the model are checked instead: a spanning
    tree, and the largest part with loops that fits.
    """
    from crabpgm.mrf.io.files import is_model, read_model
    from crabpgm.mrf.verification import verify

    if not 0 <= tolerance < math.inf:
        raise InputError(f"--tolerance must be 0 or more, not {tolerance}")
    if is_model(file):
        if changes:
            raise InputError(f"{file}: --set goes with a network, and this is a graphical model")
        mrf = read_model(file)
    elif evidence is not None:
        raise InputError(f"{file}: --evidence goes with a graphical model, and this is not one")
    else:
        from crabpgm.planning.compatibility import compile_mrf

        mrf = compile_mrf(load_with_settings(file, changes), candidates=candidates, seed=seed)
    observed = load_evidence(evidence, sample, mrf)
    with naming_files(file, evidence):
        outcome = verify(mrf, observed, tolerance)
    if as_json:
        say_json(dataclasses.asdict(outcome))
    else:
        say(_summary(outcome))
    if outcome.passed is False:
        raise typer.Exit(CHECK_FAILED)


def _summary(outcome: "Verification") -> str:
    """Format the outcome of a verification as the lines that the command prints."""
    kept = counted(outcome.edges - outcome.edges_left_out, "edge")
    checked = {
        "tree": "the whole model, which is a tree or forest",
        "loopy": "the whole model, which has loops",
        "spanning-tree": f"a spanning tree of {kept}; exact inference on all would not fit",
    }[outcome.checked]
    where = " on the spanning tree" if outcome.checked == "spanning-tree" else ""
    verdict = {
        True: f"passed{where}: within the tolerance of {outcome.tolerance:g}",
        False: f"FAILED{where}: past the tolerance of {outcome.tolerance:g}",
        None: _APPROXIMATE,
    }[outcome.passed]
    size = f"{counted(outcome.variables, 'variable')}, {counted(outcome.edges, 'edge')}"
    text = f"model      {size}\n{_comparison_lines(checked, outcome, verdict)}"
    if (part := outcome.loopy_part) is not None:
        kept = counted(outcome.edges - part.edges_left_out, "edge")
        checked = f"the largest part with loops that exact inference fits: {kept}"
        return f"{text}\n\n{_comparison_lines(checked, part, _APPROXIMATE)}"
    if outcome.checked == "spanning-tree":
        return f"{text}\n\nNo part with loops fits exact inference, so BP's error there is unknown."
    return text


def _comparison_lines(checked: str, comparison: "Comparison", verdict: str) -> str:
    """Format one comparison with exact marginals: what was checked, the error and the verdict."""
    reference = {
        "pgmpy": "pgmpy's variable elimination",
        "junction-tree": "crabpgm's junction tree, as the model is too large for pgmpy",
    }[comparison.reference]
    converged = "yes" if comparison.converged else "no"
    worst = "" if comparison.worst_variable is None else f" (variable {comparison.worst_variable})"
    return (
        f"checked    {checked}\n"
        f"reference  {reference}\n"
        f"converged  {converged}, at iteration {comparison.iterations}\n"
        f"error      largest {comparison.max_abs_error:.3g}{worst}, "
        f"mean {comparison.mean_abs_error:.3g}\n"
        f"verdict    {verdict}"
    )
