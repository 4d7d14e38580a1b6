"""`BPResult`: the marginals, log Z and assignment that are read from a finished run of BP."""

from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.mrf.bp.engine import BPRun
from crabpgm.mrf.bp.kernels import readout
from crabpgm.mrf.marginals import (
    LazyMapping,
    Marginals,
    assignment_frame,
    brief_assignment,
    brief_marginals,
    marginals_frame,
)
from crabpgm.mrf.model.flat import Edge
from crabpgm.support.arrays import Floats, Ints

if TYPE_CHECKING:
    import pandas


class BPResult:
    """The outcome of `belief_propagation`. The larger parts are worked out when first read.

    After pruning, marginals and `log_z` are those of the model without `pruned_edges`.

    Raises:
        InputError: `log_z` is read in max mode.

    Examples:
        >>> from crabpgm import PairwiseMRF, belief_propagation
        >>> log_unary, log_table = np.log([[1, 3], [1, 1]]), np.log([[3, 1], [1, 3]])
        >>> result = belief_propagation(PairwiseMRF.from_arrays(log_unary, [(0, 1)], log_table))
        >>> result
        <BPResult: converged after 1 iteration>
          0 ~ 0: 0.25, 1: 0.75
          1 ~ 0: 0.375, 1: 0.625
        >>> result.converged, result.assignment, result.marginals[1]
        (True, {0: 1, 1: 1}, array([0.375, 0.625]))
        >>> 16 * result.edge_marginals[0, 1]
        array([[3., 1.],
               [3., 9.]])
    """

    converged: bool
    """Whether the last residual was within the tolerance."""
    iterations: int
    """The iterations of the last run. Pruning starts a new run."""
    total_iterations: int
    """The iterations of all runs."""
    residuals: Floats
    """For each iteration of the last run, the largest relative change asked of a message."""
    messages_sent: int
    """The messages of all runs."""
    values_sent: int
    """The numbers that those messages held."""
    pruned_edges: list[Edge]
    """The edges given up, in order. A larger factor that let go of a variable is (scope, it)."""

    def __init__(self, run: BPRun, pruned: Ints) -> None:
        self._run, self._flat = run, run.problem.flat
        self.converged = run.converged
        self.iterations = len(run.residuals)
        self.total_iterations = run.problem.iterations
        self.residuals = np.array(run.residuals)
        self.messages_sent = run.problem.messages_sent
        self.values_sent = run.problem.values_sent
        self.pruned_edges = self._flat.edge_names(pruned)

    @cached_property
    def marginals(self) -> Mapping[Any, Floats]:
        """Each variable's probabilities in state order; in max mode, normalised max-marginals."""
        return Marginals(self._flat, self._probabilities)

    @cached_property
    def marginal_array(self) -> Floats:
        """The marginals as rows of one array, padded with zeros to the largest variable."""
        sizes = self._flat.sizes[: len(self._flat.variables)]
        if size := self._flat.common_size:
            return self._probabilities.reshape(-1, size)[: len(sizes)].copy()
        real = np.arange(sizes.max(initial=0)) < sizes[:, None]
        rows = np.zeros(real.shape)
        rows[real] = self._probabilities[: sizes.sum()]
        return rows

    @cached_property
    def edge_marginals(self) -> Mapping[Edge, Floats]:
        """The joint probabilities on each edge that was kept, asked for either way round."""
        return _EdgeMarginals(self._run)

    @cached_property
    def log_z(self) -> float:
        """The Bethe estimate of the natural log of the partition function; exact on a forest.

        With evidence, the sum runs over the joint states that agree with it.
        """
        run = self._run
        if run.settings.mode == "max":
            raise InputError("log_z needs mode='sum'; max-product gives log_score")
        terms = np.empty(len(run.wiring.order) + len(run.wiring.edges))
        readout.bethe_terms(
            run.wiring, run.state, self._flat.tables.weights, terms, run.problem.new_scratch()
        )
        return float(terms.sum()) + self._flat.log_constant

    @cached_property
    def state_indices(self) -> Ints:
        """`assignment` as each variable's position in its list of states."""
        decoded = self._run.problem.best_states
        if decoded is not None:
            return decoded[: len(self._flat.variables)].copy()
        if not self._flat.variables:
            return np.empty(0, np.int64)
        return np.asarray(self.marginal_array.argmax(axis=1), np.int64)

    @cached_property
    def assignment(self) -> dict[Any, Hashable]:
        """A state label for each variable.

        In max mode it is the best joint state decoded at any iteration, a true MAP on a forest.
        In sum mode each variable takes its own most probable state.
        """
        flat = self._flat
        chosen = zip(flat.variables, flat.states, self.state_indices.tolist(), strict=True)
        return {variable: labels[position] for variable, labels, position in chosen}

    @cached_property
    def log_score(self) -> float:
        """The sum of the log-potentials at `assignment`, those of pruned edges included."""
        auxiliaries = np.zeros(len(self._flat.scopes), np.int64)
        return self._run.score(np.concatenate((self.state_indices, auxiliaries)))

    def to_frame(self) -> "pandas.DataFrame":
        """Return the answer as a pandas DataFrame.

        Returns:
            In sum mode, a row for each state, with the columns `variable`, `state` and
            `probability`. In max mode, the assignment: a row for each variable, with the first two.

        Examples:
            >>> import crabpgm
            >>> mrf = crabpgm.PairwiseMRF()
            >>> mrf.add_variable("lamp", ["off", "on"], [1, 3])
            >>> crabpgm.belief_propagation(mrf).to_frame()
              variable state  probability
            0     lamp   off         0.25
            1     lamp    on         0.75
        """
        if self._run.settings.mode == "max":
            return assignment_frame(self.assignment)
        return marginals_frame(self._flat, self._probabilities)

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        pruned = f", {len(self.pruned_edges)} edges pruned" if self.pruned_edges else ""
        plural = "" if self.iterations == 1 else "s"
        text = f"<BPResult: {outcome} after {self.iterations} iteration{plural}{pruned}>"
        if self._run.settings.mode == "max":
            return text + brief_assignment(self._flat, self.state_indices)
        return text + brief_marginals(self._flat, self._probabilities)

    @cached_property
    def _probabilities(self) -> Floats:
        """The normalised beliefs of all nodes end to end, those of auxiliary nodes last."""
        return self._run.problem.probabilities(self._run.beliefs)


def run_behind(result: BPResult) -> BPRun:
    """Return the run that a result was read from, which holds its messages and traffic counts."""
    return result._run


class _EdgeMarginals(LazyMapping[Edge]):
    """A read-only mapping from each kept edge to its pairwise belief, computed on access."""

    def __init__(self, run: BPRun) -> None:
        self._run, self._flat = run, run.problem.flat
        own = run.wiring.edges[run.wiring.edges < self._flat.own_edge_count]
        self._places = {edge: place for place, edge in enumerate(self._flat.edge_names(own))}
        ties = set(run.wiring.edges[len(own) :].tolist())
        self._places |= {e: -1 for e, both in self._flat.folded.items() if ties.issuperset(both)}

    def __getitem__(self, edge: Edge) -> Floats:
        if isinstance(edge, np.ndarray | list):
            edge = tuple(edge)
        if edge in self._flat.folded and edge in self._places:
            return self._folded_joint(*self._flat.folded[edge])
        if edge in self._places:
            return self._joint(self._places[edge])
        if isinstance(edge, tuple) and edge[::-1] in self._places:
            return self[edge[1], edge[0]].T
        raise KeyError(edge)

    def __iter__(self) -> Iterator[Edge]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def _joint(self, place: int) -> Floats:
        """Return the pairwise belief of edge number `place`: its table times both cavities."""
        edge = int(self._run.wiring.edges[place])
        rows, columns = self._cavity(2 * place), self._cavity(2 * place + 1)
        logs = self._flat.log_table(edge) + rows[:, None] + columns
        if logs.max() == -np.inf:
            raise self._flat.impossible(self._flat.edges[edge, 0], self._run.problem.evidence)
        with np.errstate(under="ignore"):
            joint: Floats = np.exp(logs - logs.max())
            joint /= joint.sum()
        return joint

    def _folded_joint(self, row_tie: int, column_tie: int) -> Floats:
        """Return the belief of an edge that was folded into a larger factor, from that factor's.

        `row_tie` and `column_tie` are the edges that join the factor's auxiliary node to the two
        ends.
        """
        logs = self._run.beliefs[self._flat.span(self._flat.edges[row_tie, 0])]
        rows, columns = (self._flat.log_table(tie) > -np.inf for tie in (row_tie, column_tie))
        with np.errstate(under="ignore"):
            joint: Floats = (rows.T * np.exp(logs - logs.max())) @ columns
            joint /= joint.sum()
        return joint

    def _cavity(self, message: int) -> Floats:
        """Return the log belief of a message's receiver, with that message taken out."""
        wiring = self._run.wiring
        held = self._run.messages[wiring.message_start[message] : wiring.message_start[message + 1]]
        belief = self._run.beliefs[self._flat.span(wiring.receiver[message])]
        return np.asarray(belief - np.where(held > -np.inf, held, 0.0))
