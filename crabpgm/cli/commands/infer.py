"""`crabpgm infer`: marginals, the partition function or the best joint state of a model."""

import csv
import functools
import io
import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crabpgm.cli.terminal import counted, say, say_json, tell
from crabpgm.cli.uai_input import (
    EvidenceOption,
    SampleOption,
    load_evidence,
    load_soft_evidence,
    load_targets,
    naming_files,
    read_evidence_table,
)
from crabpgm.errors import InputError

if TYPE_CHECKING:
    from crabpgm.mrf.method import Answer, Query
    from crabpgm.mrf.pairwise import PairwiseMRF
    from crabpgm.mrf.result import InferenceResult

INTERRUPTED = 130
_ROWS_AT_ONCE = 1000


class TaskChoice(StrEnum):
    """The values of `--task`."""

    MAR = "MAR"
    MAP = "MAP"
    PR = "PR"
    MMAP = "MMAP"


class ScheduleChoice(StrEnum):
    """The values of `--schedule`: the orders in which belief propagation sends messages."""

    PARALLEL = "parallel"
    SEQUENTIAL = "sequential"
    RESIDUAL = "residual"


def command(
    context: typer.Context,
    model: Annotated[
        Path,
        typer.Argument(help="A UAI, LG, BIF, XMLBIF, NET, XDSL or .fg file, compressed or not."),
    ],
    task: Annotated[
        TaskChoice,
        typer.Option(
            case_sensitive=False,
            metavar="MAR|MAP|PR|MMAP",
            help="Marginals, the most probable joint state, log10 of the partition function, "
            "or the most probable state of --targets with the rest summed out.",
        ),
    ] = TaskChoice.MAR,
    evidence: EvidenceOption = None,
    sample: SampleOption = None,
    soft_evidence: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=L1,L2,...", help="A likelihood for each state of a variable. Repeatable."
        ),
    ] = None,
    targets: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME,...|FILE.query",
            help="The variables to answer for, or for MMAP to maximise over. Repeatable.",
        ),
    ] = None,
    rows: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.csv",
            help="A table of evidence, with a column for each variable and blanks for what is not "
            "observed. Prints the exact answer for each row, as CSV.",
        ),
    ] = None,
    normalise: Annotated[
        bool,
        typer.Option(
            "--normalise", help="Scale each row of a Bayesian network's tables to sum to one."
        ),
    ] = False,
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="auto, exact, minibucket, search, graph-cut, bp, or your own as "
            "package.module:function. An option of bp's selects bp.",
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
    method and how far to trust it. With --rows it prints a CSV table. Ctrl-C in an anytime run
    prints the best so far.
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

    if task == "MMAP" and not targets:
        raise InputError("--task MMAP needs --targets: the variables to maximise over")
    if task == "MAP" and targets:
        raise InputError("--targets is not for --task MAP, which sets all variables; use MMAP")
    if rows and (task in ("MAP", "MMAP") or given or time_limit or method not in ("auto", "exact")):
        raise InputError(
            "--rows gives exact marginals or log Z, so it takes only --task MAR or PR, "
            "and no other --method, --time-limit or option of bp's"
        )

    mrf = read_model(model, normalise=normalise)
    observed = load_evidence(evidence, sample, mrf)
    likelihoods, wanted = load_soft_evidence(soft_evidence, mrf), load_targets(targets, mrf)
    if rows:
        _print_rows(mrf, rows, observed, likelihoods, [] if task == "PR" else wanted, as_json)
        return
    interrupted = False
    with naming_files(model, evidence):
        inference = InferenceCall(mrf, task.value, observed, time_limit, seed, wanted, likelihoods)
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
        say_json(_json_document(result, wanted))
    else:
        say(f"{task}\n{_competition_line(result, mrf)}")
    if interrupted:
        raise typer.Exit(INTERRUPTED)


def _print_rows(
    mrf: "PairwiseMRF",
    path: Path,
    evidence: dict[Any, Any],
    soft_evidence: dict[Any, list[float]] | None,
    targets: list[Any] | None,
    as_json: bool,
) -> None:
    """Answer each row of a CSV file, given any other evidence too, and print CSV or JSON."""
    import numpy as np

    from crabpgm.mrf.pairwise import with_soft_evidence
    from crabpgm.mrf.row_inference import answer_table

    certain = {
        variable: [float(label == state) for label in mrf.states(variable)]
        for variable, state in evidence.items()
    }
    mrf = with_soft_evidence(with_soft_evidence(mrf, soft_evidence), certain)
    found = answer_table(mrf, read_evidence_table(path), targets)
    tell(f"method exact: the answers for {counted(len(found), 'row')} are exact")
    log10_z = found.log_z / math.log(10)
    if as_json:
        possible = np.isfinite(log10_z).tolist()
        marginals = {
            str(variable): [
                row if ok else None for row, ok in zip(table.tolist(), possible, strict=True)
            ]
            for variable, table in found.marginals.items()
        }
        logs = [_log10(log) for log in found.log_z.tolist()]
        say_json({"method": "exact", "exact": True, "log10_z": logs, "marginals": marginals})
        return
    header = io.StringIO()
    names = [f"P({name}={label})" for name in found.marginals for label in mrf.states(name)]
    csv.writer(header, lineterminator="").writerow([*names, "log10_z"])
    say(header.getvalue())
    table = np.column_stack([*found.marginals.values(), log10_z])
    line = ",".join(["%.12g"] * table.shape[1])
    for first in range(0, len(table), _ROWS_AT_ONCE):
        some = table[first : first + _ROWS_AT_ONCE].tolist()
        say("\n".join(line % tuple(row) for row in some).replace("nan", ""))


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
    what = "the best log10 score" if result.task in ("MAP", "MMAP") else "log10 Z"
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


def _json_document(result: "InferenceResult", targets: list[Any] | None) -> dict[str, object]:
    """Return the result as the dictionary that `--json` prints, with logs to base 10."""
    document: dict[str, object] = {
        "task": result.task,
        "method": result.method,
        "exact": result.exact,
        "lower_bound": _log10(result.lower_bound),
        "upper_bound": _log10(result.upper_bound),
    }
    if targets is not None:
        document["targets"] = targets
    if result.task in ("MAP", "MMAP"):
        states = result.state_indices.tolist()
        return document | {"assignment": states, "log10_score": _log10(result.log_score)}
    document["log10_z"] = _log10(result.log_z)
    if result.task == "MAR":
        document["marginals"] = [row.tolist() for row in result.marginals.values()]
    return document


def _competition_line(result: "InferenceResult", mrf: "PairwiseMRF") -> str:
    """Format the result as the solution line of the UAI competitions' result format."""
    if result.task == "PR":
        return f"{result.log_z / math.log(10):.15g}"
    if result.task == "MAP":
        items = [str(position) for position in result.state_indices]
    elif result.task == "MMAP":
        node_of = {variable: node for node, variable in enumerate(mrf.variables)}
        chosen = zip(result.assignment, result.state_indices, strict=True)
        items = [f"{node_of[variable]} {position}" for variable, position in chosen]
    else:
        rows = result.marginals.values()
        items = [" ".join([str(len(row)), *(f"{share:.12g}" for share in row)]) for row in rows]
    return " ".join([str(len(items)), *items])


def _log10(log: float) -> float | None:
    """Convert a natural log to base 10, or to None if it is not finite."""
    return log / math.log(10) if math.isfinite(log) else None
