"""`crabpgm infer`: belief propagation on a UAI model."""

import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from crabpgm.cli.terminal import say, tell
from crabpgm.cli.uai_input import EvidenceOption, SampleOption, load_evidence, naming

if TYPE_CHECKING:
    from crabpgm.mrf.bp.result import BPResult


class Task(StrEnum):
    MAR = "MAR"
    MAP = "MAP"
    PR = "PR"


class Schedule(StrEnum):
    PARALLEL = "parallel"
    SEQUENTIAL = "sequential"
    RESIDUAL = "residual"


def command(
    model: Annotated[Path, typer.Argument(help="A MARKOV or BAYES model, gzipped or not.")],
    task: Annotated[
        Task,
        typer.Option(
            case_sensitive=False,
            metavar="MAR|MAP|PR",
            help="Marginals, the most probable joint state, or log10 of the partition function.",
        ),
    ] = Task.MAR,
    evidence: EvidenceOption = None,
    sample: SampleOption = None,
    schedule: Annotated[Schedule, typer.Option(help="The order of messages.")] = Schedule.PARALLEL,
    damping: Annotated[float, typer.Option(help="The weight of the old message.")] = 0.5,
    max_iterations: Annotated[int, typer.Option(min=1, help="The most for each run.")] = 1000,
    tolerance: Annotated[float, typer.Option(help="The change at which to stop.")] = 1e-8,
    prune: Annotated[
        bool, typer.Option("--prune", help="Remove the weakest edges until it converges.")
    ] = False,
) -> None:
    """Solve a UAI model by belief propagation.

    Prints the answer in the result format of the UAI competitions.
    """
    from crabpgm.mrf.bp.propagation import belief_propagation
    from crabpgm.mrf.io.uai import read_uai

    mrf = read_uai(model)
    observed = load_evidence(evidence, sample)
    with naming(model, evidence):
        result = belief_propagation(
            mrf,
            mode="max" if task is Task.MAP else "sum",
            evidence=observed,
            schedule=schedule.value,
            damping=damping,
            max_iterations=max_iterations,
            tolerance=tolerance,
            prune="batch" if prune else False,
        )
        answer = _answer(task, result)
    if not result.converged and tolerance == 0:
        tell(f"warning: did not converge: the last residual is {result.residuals[-1]:.2g}")
    if result.pruned_edges:
        count = len(result.pruned_edges)
        tell(f"warning: converged after pruning {count} edges; the answer is of the pruned model")
    if task is Task.MAP and result.log_score == -math.inf:
        tell("warning: found no possible joint state; the one printed has probability zero")
    say(f"{task}\n{answer}")


def _answer(task: Task, result: "BPResult") -> str:
    if task is Task.PR:
        return f"{result.log_z / math.log(10):.15g}"
    if task is Task.MAP:
        items = [str(position) for position in result.state_indices]
    else:
        rows = result.marginals.values()
        items = [" ".join([str(len(row)), *(f"{share:.12g}" for share in row)]) for row in rows]
    return " ".join([str(len(items)), *items])
