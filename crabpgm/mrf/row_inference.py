"""`infer_rows`: exact marginals and log Z for every row of a table of evidence."""

import contextlib
import math
import time
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from crabpgm.errors import CrabWarning, ImpossibleModelError, TooLargeError
from crabpgm.mrf.conditioning import NoPossibleStateError
from crabpgm.mrf.evidence_table import NOT_OBSERVED, EvidenceTable
from crabpgm.mrf.exact.row_batches import BatchJunctionTree
from crabpgm.mrf.inference import infer
from crabpgm.mrf.marginals import Marginals, brief_list, brief_log
from crabpgm.mrf.method import Budget
from crabpgm.mrf.model.flat import VariableIndex
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.pairwise import PairwiseMRF, graph_form
from crabpgm.mrf.relevance import Relevance, Subgraph
from crabpgm.mrf.work_rates import ELIMINATION_ENTRIES_PER_S
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.clock import now_s
from crabpgm.support.memory import require_memory
from crabpgm.support.progress import stage
from crabpgm.support.threads import thread_count

if TYPE_CHECKING:
    import pandas

_TRIAL_ROWS = 6
"""This many rows are solved on their own, to time that against the shared junction tree."""
_SLOW_ROW_S = 0.001
"""If a row takes the shared tree longer than this, solving each row on its own may be faster."""


class RowsResult:
    """The outcome of `infer_rows`: exact answers, in the order of the table's rows."""

    marginals: Mapping[Any, Floats]
    """Each target's probabilities, with shape (rows, states). An impossible row is NaN."""
    log_z: Floats
    """Each row's natural log Z, or -inf. For a Bayesian network it is log P(evidence)."""

    def __init__(
        self, targets: VariableIndex, probabilities: Floats, log_z: Floats, index: Any = None
    ) -> None:
        self.marginals, self.log_z = Marginals(targets, probabilities), log_z
        self._targets, self._probabilities, self._index = targets, probabilities, index

    def to_frame(self) -> "pandas.DataFrame":
        """Return the marginals as a pandas DataFrame, with a row for each row of evidence.

        Returns:
            A frame whose columns have two levels, `variable` and `state`. If the evidence was a
            DataFrame, this has the same index.
        """
        import pandas

        levels = [
            pandas.Index(level, dtype=object, tupleize_cols=False)
            for level in self._targets.state_labels()
        ]
        columns = pandas.MultiIndex.from_arrays(levels, names=["variable", "state"])
        return pandas.DataFrame(self._probabilities, self._index, columns, copy=True)

    def __len__(self) -> int:
        return len(self.log_z)

    def __repr__(self) -> str:
        impossible = np.count_nonzero(self.log_z == -np.inf)
        note = f", {impossible} impossible" if impossible else ""
        lines = [f"<RowsResult: {len(self)} rows{note}, {len(self.marginals)} variables>"]

        def line(row: int) -> str:
            """Format one row's log Z and its first few marginals."""
            targets, found = self._targets, self._probabilities[row]
            shown = (
                f"{name} {np.array2string(found[targets.span(node)], precision=4, threshold=6)}"
                for node, name in enumerate(targets.variables)
            )
            marginals = brief_list(shown, len(targets.variables), 3)
            return f"  {row}: log_z {brief_log(self.log_z[row])}; {marginals}"

        return "\n".join(
            [*lines, *map(line, range(min(len(self), 5)))] + ["  ..."] * (len(self) > 5)
        )


def infer_rows(
    mrf: PairwiseMRF, table: Any, targets: Iterable[Hashable] | None = None
) -> RowsResult:
    """Find the exact marginals and log Z given each row of a table of evidence.

    The elimination order is found once, and the rows are shared among all cores.

    Args:
        mrf: the model, which is not changed.
        table: a DataFrame, a mapping from variables to columns, or a list of mappings. Its cells
            are state labels. A blank, None or NaN is not observed.
        targets: the variables whose marginals are wanted; by default, all. With an empty list,
            only log Z is computed.

    Returns:
        The `marginals` of each target, with shape (rows, states), and each row's `log_z`.

    Raises:
        InputError: the table has none of the three forms.
        ModelError: the table or `targets` names a variable or a state that the model lacks.
        TooLargeError: exact inference, or the marginals, would not fit in memory.

    Warns:
        CrabWarning: once, if some rows are impossible. Their log Z is -inf and their marginals NaN.
            Also if pandas seems to have read a state, such as "None", as NaN.

    Examples:
        >>> mrf = PairwiseMRF()
        >>> mrf.add_variable("rain", ["yes", "no"], [0.3, 0.7])
        >>> mrf.add_variable("wet", ["yes", "no"])
        >>> mrf.add_edge("rain", "wet", [[0.9, 0.1], [0.2, 0.8]])
        >>> rows = infer_rows(mrf, {"wet": ["yes", "no", None]}, targets=["rain"])
        >>> rows.marginals["rain"][:, 0].round(3), np.exp(rows.log_z).round(2)
        (array([0.659, 0.051, 0.3  ]), array([0.41, 0.59, 1.  ]))
    """
    return answer_table(mrf, EvidenceTable.from_python(table), targets)


def answer_table(
    mrf: PairwiseMRF, table: EvidenceTable, targets: Iterable[Hashable] | None
) -> RowsResult:
    """Compute the exact marginals and log Z for each row of a table, as `infer_rows` describes."""
    names, graph = graph_form(mrf)
    nodes = np.arange(graph.variable_count) if targets is None else names.target_nodes(targets)
    wanted, states = names.subset(nodes), table.state_indices(names)
    needed_bytes = 24.0 * len(states) * wanted.state_start[-1]
    require_memory(needed_bytes, "the marginals of all rows", "give fewer rows or fewer targets")

    distinct, copy_of = _distinct_rows(states)
    log_z, probabilities = _answer_distinct_rows(mrf, graph, distinct, nodes)
    with np.errstate(invalid="ignore"):
        totals = np.add.reduceat(probabilities, wanted.state_start[:-1], axis=1)
        probabilities /= np.repeat(totals, wanted.sizes, axis=1)
    log_z, probabilities = log_z[copy_of], probabilities[copy_of]

    if len(impossible := np.flatnonzero(log_z == -np.inf)):
        warnings.warn(
            f"{table.place(int(impossible[0]))}: the evidence is impossible ({len(impossible)} of "
            f"{len(log_z)} rows are); such a row has a log Z of -inf and no marginals",
            CrabWarning,
            stacklevel=3,
        )
    return RowsResult(wanted, probabilities, log_z, table.index)


def _distinct_rows(states: Ints) -> tuple[Ints, Ints]:
    """Return the distinct rows, sorted so that similar ones are adjacent, and each row's index."""
    observed = states[:, states.max(axis=0, initial=NOT_OBSERVED) > NOT_OBSERVED]
    if not observed.size:
        return states[:1], np.zeros(len(states), np.int64)
    compact = np.ascontiguousarray(observed + 1, np.min_scalar_type(observed.max() + 1))
    as_bytes = compact.view(f"V{compact.itemsize * compact.shape[1]}").ravel()
    _, first, copy_of = np.unique(as_bytes, return_index=True, return_inverse=True)
    return states[first], copy_of


def _answer_distinct_rows(
    mrf: PairwiseMRF, graph: FactorGraph, states: Ints, targets: Ints
) -> tuple[Floats, Floats]:
    """Return each row's log Z and target marginals, by one shared junction tree if that pays.

    A row's own evidence can cut the graph, or leave more of it barren. So where the shared tree is
    too large, or slower than a trial on a few rows, each row is solved on its own.
    """
    keep = states.max(axis=0, initial=NOT_OBSERVED) > NOT_OBSERVED
    keep[targets] = True
    part = Subgraph.whole(graph) if keep.all() else Relevance(graph).without_barren(keep)
    if not part.graph.variable_count or not len(states):
        width = graph.sizes[targets].sum()
        return np.full(len(states), part.graph.log_constant), np.zeros((len(states), width))
    own_targets = np.searchsorted(part.variables, targets)
    root = int(own_targets[0]) if len(targets) == 1 else None
    try:
        budget = Budget.from_now()
        tree = BatchJunctionTree(part.graph, budget, np.random.default_rng(0), len(states), root)
    except TooLargeError:
        return _answer_one_by_one(mrf, states, targets)

    row_s = tree.work / ELIMINATION_ENTRIES_PER_S / min(thread_count(), len(states))
    if row_s > _SLOW_ROW_S:
        trial = states[:: math.ceil(len(states) / _TRIAL_ROWS)]
        began_s, began_cpu_s = now_s(), time.process_time()
        with contextlib.suppress(TooLargeError):
            found = _answer_one_by_one(mrf, trial, targets, _TRIAL_ROWS * row_s)
            if len(trial) == len(states):
                return found
            # A busy machine inflates the first of these times, and compiling the second.
            if min(now_s() - began_s, time.process_time() - began_cpu_s) < row_s * len(trial):
                return _answer_one_by_one(mrf, states, targets)
    try:
        return tree.marginals(states[:, part.variables], own_targets)
    except NoPossibleStateError:
        return np.full(len(states), -np.inf), np.zeros((len(states), graph.sizes[targets].sum()))


def _answer_one_by_one(
    mrf: PairwiseMRF, states: Ints, targets: Ints, time_limit_s: float | None = None
) -> tuple[Floats, Floats]:
    """Return each row's log Z and target marginals, by a call of `infer` for each row."""
    names = graph_form(mrf)[0]
    wanted = names.subset(targets)
    log_z = np.full(len(states), -np.inf)
    probabilities = np.zeros((len(states), wanted.state_start[-1]))
    with stage("answering the rows one by one", len(states)) as advance:
        for row, indices in enumerate(states.tolist()):
            cells = zip(names.variables, names.states, indices, strict=True)
            evidence = {name: labels[index] for name, labels, index in cells if index >= 0}
            try:
                found = infer(mrf, "MAR", evidence, "exact", time_limit_s, targets=wanted.variables)
                log_z[row] = found.log_z
                probabilities[row] = np.concatenate([np.empty(0), *found.marginals.values()])
            except ImpossibleModelError:
                pass
            except TooLargeError as error:
                needs = str(error).partition(";")[0]
                raise TooLargeError(
                    f"for one of the rows, {needs}; ask for fewer targets, or call infer on each "
                    "row for an estimate with bounds"
                ) from None
            advance()
    return log_z, probabilities
