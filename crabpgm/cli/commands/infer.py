"""`crabpgm infer`: marginals, the partition function or the best joint state of a model."""

import functools
import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crabpgm.cli.terminal import say, say_json, tell
from crabpgm.cli.uai_input import EvidenceOption, SampleOption, load_evidence, naming_files
from crabpgm.errors import InputError

if TYPE_CHECKING:
    from crabpgm.mrf.method import Answer, Query
    from crabpgm.mrf.result import InferenceResult

INTERRUPTED = 130


class TaskChoice(StrEnum):
    MAR = "MAR"
    MAP = "MAP"
    PR = "PR"


class ScheduleChoice(StrEnum):
    PARALLEL = "parallel"
    SEQUENTIAL = "sequential"
    RESIDUAL = "residual"


def command(
    context: typer.Context,
    model: Annotated[Path, typer.Argument(help="A UAI, BIF, XMLBIF, NET or .fg file.")],
    task: Annotated[
        TaskChoice,
        typer.Option(
            case_sensitive=False,
            metavar="MAR|MAP|PR",
            help="Marginals, the most probable joint state, or log10 of the partition function.",
        ),
    ] = TaskChoice.MAR,
    evidence: EvidenceOption = None,
    sample: SampleOption = None,
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="auto, exact, minibucket, search, bp, or your own as package.module:function. "
            "An option of bp's selects bp.",
        ),
    ] = "auto",
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Reading and compiling aside.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="For methods that draw at random.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print the answer as JSON.")] = False,
    schedule: Annotated[
        ScheduleChoice, typer.Option(help="bp: the order of messages.")
    ] = ScheduleChoice.PARALLEL,
    damping: Annotated[float, typer.Option(help="bp: the weight of the old message.")] = 0.5,
    max_iterations: Annotated[int, typer.Option(min=1, help="bp: the most for each run.")] = 1000,
    tolerance: Annotated[float, typer.Option(help="bp: the change at which to stop.")] = 1e-8,
    prune: Annotated[
        bool, typer.Option("--prune", help="bp: remove the weakest edges until it converges.")
    ] = False,
) -> None:
    """Solve a model: exactly wherever that fits, and otherwise with bounds.

    Prints the answer in the result format of the UAI competitions, and on standard error the
    method and how far to trust it. Ctrl-C in an anytime run prints the best so far.
    """
    from crabpgm.mrf.inference import InferenceCall
    from crabpgm.mrf.io.files import read_model

    settings = {
        "schedule": schedule.value,
        "damping": damping,
        "max_iterations": max_iterations,
        "tolerance": tolerance,
        "prune": "batch" if prune else False,
    }
    given = [name for name in settings if _was_given(context, name)]
    if given and method not in ("auto", "bp"):
        raise InputError(f"--{given[0].replace('_', '-')} is for --method bp, not {method}")
    if time_limit is not None and not 0 < time_limit < math.inf:
        raise InputError(f"--time-limit must be above 0 and finite, not {time_limit}")

    mrf = read_model(model)
    observed = load_evidence(evidence, sample, mrf)
    interrupted = False
    with naming_files(model, evidence):
        inference = InferenceCall(mrf, task.value, observed, time_limit, seed)
        chosen = inference.method(method)
        if given or method == "bp":
            chosen = functools.partial(_propagate, settings)
        try:
            inference.run(chosen)
        except KeyboardInterrupt:
            if not inference.has_answer:
                tell("interrupted before there was any answer")
                raise
            interrupted = True
        result = inference.result()
    tell("interrupted; the best so far: " * interrupted + _accuracy_note(result))
    if as_json:
        say_json(_json_document(result))
    else:
        say(f"{task}\n{_competition_line(result)}")
    if interrupted:
        raise typer.Exit(INTERRUPTED)


def _was_given(context: typer.Context, option: str) -> bool:
    """Return whether the user gave an option, as opposed to leaving it at its default."""
    source = context.get_parameter_source(option)
    return source is not None and source.name != "DEFAULT"


def _propagate(settings: dict[str, Any], query: "Query", answer: "Answer") -> None:
    """Run belief propagation with the command's settings, and warn if it pruned or failed."""
    from crabpgm.mrf.bp_method import propagate

    result = propagate(query, answer, **settings)
    if not result.converged and settings["tolerance"] == 0:
        tell(f"warning: did not converge: the last residual is {result.residuals[-1]:.2g}")
    if result.pruned_edges:
        count = len(result.pruned_edges)
        tell(f"warning: converged after pruning {count} edges; the answer is of the pruned model")


def _accuracy_note(result: "InferenceResult") -> str:
    """Return the line that names the method, and says that it is exact or gives its bounds."""
    if result.exact:
        return f"method {result.method}: the answer is exact"
    lower, upper = _log10(result.lower_bound), _log10(result.upper_bound)
    what = "the best log10 score" if result.task == "MAP" else "log10 Z"
    # Rounded outwards, so that what is printed is true as well.
    ends = [
        f"{words} {outwards(bound * 1e4) / 1e4:.4f}"
        for words, bound, outwards in (
            ("at least", lower, math.floor),
            ("at most", upper, math.ceil),
        )
        if bound is not None
    ]
    known = f"{what} is {' and '.join(ends)}" if ends else "its error is not known"
    return f"method {result.method}: the answer is not proved exact; {known}"


def _json_document(result: "InferenceResult") -> dict[str, object]:
    """Return the result as the dictionary that `--json` prints, with logs to base 10."""
    document: dict[str, object] = {
        "task": result.task,
        "method": result.method,
        "exact": result.exact,
        "lower_bound": _log10(result.lower_bound),
        "upper_bound": _log10(result.upper_bound),
    }
    if result.task == "MAP":
        states = result.state_indices.tolist()
        return document | {"assignment": states, "log10_score": _log10(result.log_score)}
    document["log10_z"] = _log10(result.log_z)
    if result.task == "MAR":
        document["marginals"] = [row.tolist() for row in result.marginals.values()]
    return document


def _competition_line(result: "InferenceResult") -> str:
    """Format the result as the solution line of the UAI competitions' result format."""
    if result.task == "PR":
        return f"{result.log_z / math.log(10):.15g}"
    if result.task == "MAP":
        items = [str(position) for position in result.state_indices]
    else:
        rows = result.marginals.values()
        items = [" ".join([str(len(row)), *(f"{share:.12g}" for share in row)]) for row in rows]
    return " ".join([str(len(items)), *items])


def _log10(log: float) -> float | None:
    """Convert a natural log to base 10, or to None if it is not finite."""
    return log / math.log(10) if math.isfinite(log) else None
