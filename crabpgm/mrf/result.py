"""The result of `infer`, in the user's own variables and states."""

import contextlib
import math
import warnings
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from crabpgm.errors import CrabWarning, ImpossibleModelError, InputError, TooLargeError
from crabpgm.mrf.conditioning import Conditioned, NoPossibleStateError
from crabpgm.mrf.joint_marginals import FactorMarginals, JointMarginals
from crabpgm.mrf.marginals import (
    Marginals,
    assignment_frame,
    brief_assignment,
    brief_log,
    brief_marginals,
    marginals_frame,
)
from crabpgm.mrf.method import Answer, Budget, Method, Query, Task
from crabpgm.mrf.method_selection import auto, exact
from crabpgm.mrf.model.flat import Edge, VariableIndex
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.relevance import Subgraph
from crabpgm.support.arrays import Floats, Ints

if TYPE_CHECKING:
    import pandas

_POSSIBILITY_CHECK_S = 0.1


class OtherComponents:
    """The components of a model that hold no target. They only add a term to log Z.

    That term is computed when it is first read, since it may cost far more than the targets. But
    components with zeros could make the evidence impossible, so those are tried briefly at once.

    Raises:
        NoPossibleStateError: that attempt showed them to be impossible.
    """

    def __init__(self, graph: FactorGraph, method: Method, budget: Budget) -> None:
        self._graph, self._method = graph, method
        self._limit_s = budget.left_s if budget.is_limit else None
        self.known: Answer | None = None
        if graph.logs.min(initial=0.0) == -math.inf:
            with contextlib.suppress(TooLargeError):
                self.known = self._solve(exact, min(_POSSIBILITY_CHECK_S, 0.1 * budget.left_s))

    def answer(self) -> Answer:
        """Return the components' log Z with its bounds, warning once if it is an estimate."""
        if self.known is None:
            try:
                self.known = self._solve(self._method, self._limit_s)
            except NoPossibleStateError:
                raise ImpossibleModelError(
                    "a part of the model apart from the targets has no possible state"
                ) from None
            if not self.known.exact:
                warnings.warn(
                    "the part of the model that cannot affect the targets is too large for exact "
                    "inference, so its share of log Z is an estimate, within the result's bounds",
                    CrabWarning,
                    stacklevel=4,
                )
        return self.known

    def _solve(self, method: Method, limit_s: float | None) -> Answer:
        """Run a method for log Z on these components, within a time limit if there is one."""
        answer, budget = Answer(self._graph), Budget.from_now(limit_s)
        method(Query.on_graph("PR", self._graph, budget, np.random.default_rng(0)), answer)
        return answer


class InferenceResult:
    """The outcome of `infer`: an answer, and how far to trust it. All logs are natural.

    Reading a part that the task does not give, such as `assignment` after "MAR", raises
    `InputError`. Printing a result shows the start of its answer.
    """

    task: Task
    method: str
    """The name of the method that gave the answer."""
    exact: bool
    """Whether the answer is proved. With targets, that is the answer about the targets."""

    def __init__(
        self,
        task: Task,
        names: VariableIndex,
        conditioned: Conditioned,
        answer: Answer,
        targets: Ints | None = None,
        part: Subgraph | None = None,
        others: OtherComponents | None = None,
    ) -> None:
        self.task, self.method, self.exact = task, answer.method, answer.exact
        self._names, self._conditioned, self._answer = names, conditioned, answer
        # `answer` is about `part` of the conditioned graph, and `others` has the rest of log Z.
        self._part = Subgraph.whole(conditioned.graph) if part is None else part
        self._targets, self._others = targets, others
        self._target_names = names if targets is None else names.subset(targets)

    @property
    def lower_bound(self) -> float:
        """A proved lower bound on `log_z`, or on the best `log_score`; -inf if none is known."""
        return float(self._answer.lower + (self._others.answer().lower if self._others else 0.0))

    @property
    def upper_bound(self) -> float:
        """A proved upper bound on `log_z`, or on the best `log_score`; inf if none is known."""
        return float(self._answer.upper + (self._others.answer().upper if self._others else 0.0))

    @cached_property
    def marginals(self) -> Mapping[Any, Floats]:
        """The probabilities of each variable, or of each target, in state order.

        After "PR", the first reading may take time.
        """
        self._require_task("marginals", "MAR", "PR")
        return Marginals(self._target_names, self._probabilities)

    @cached_property
    def edge_marginals(self) -> Mapping[Edge, Floats]:
        """The joint probabilities on each edge, which may be asked for either way round.

        The first reading computes them all, in one pass. They need an exact answer, except that
        the method "bp" gives its beliefs.
        """
        self._require_task("edge marginals", "MAR", "PR")
        if self.method == "bp" and self._answer.bp_result is not None:
            return self._answer.bp_result.edge_marginals
        return FactorMarginals(self._names, self._exact_joints("edge_marginals"), edges_only=True)

    @cached_property
    def factor_marginals(self) -> Mapping[tuple[Hashable, ...], Floats]:
        """The joint probabilities on the scope of each factor of two or more variables.

        A scope may be given in any order, which the axes then follow. They come from the same pass
        as `edge_marginals`, and need an exact answer.
        """
        self._require_task("factor marginals", "MAR", "PR")
        return FactorMarginals(self._names, self._exact_joints("factor_marginals"))

    @property
    def log_z(self) -> float:
        """The log of the sum of the potentials of all joint states that agree with the evidence."""
        self._require_task("log_z", "MAR", "PR")
        total = 0.0
        for answer in [self._answer, self._others.answer()] if self._others else [self._answer]:
            assert answer.log_z is not None
            total += min(max(float(answer.log_z), answer.lower), answer.upper)
        return float(total)

    @cached_property
    def state_indices(self) -> Ints:
        """`assignment` as each variable's position in its list of states."""
        self._require_task("an assignment", "MAP", "MMAP")
        assert self._answer.states is not None
        states = np.zeros(self._conditioned.graph.variable_count, np.int64)
        states[self._part.variables] = self._answer.states
        whole = self._conditioned.whole_states(states)
        return whole if self._targets is None else whole[self._targets]

    @cached_property
    def assignment(self) -> dict[Any, Hashable]:
        """The best joint state found, as a label for each variable, or for "MMAP" each target."""
        names = self._target_names
        chosen = zip(names.variables, names.states, self.state_indices.tolist(), strict=True)
        return {variable: labels[position] for variable, labels, position in chosen}

    @property
    def log_score(self) -> float:
        """The sum of the log-potentials at `assignment`, which is its log probability plus log Z.

        For "MMAP" the other variables are summed out. Where that sum is itself too large to compute
        exactly, this is a lower bound on it.
        """
        self._require_task("log_score", "MAP", "MMAP")
        return self.lower_bound

    def joint(self, variables: Iterable[Hashable]) -> Floats:
        """Compute the exact joint probabilities of a few variables, wherever they lie in the graph.

        Variables that share a factor are read from `factor_marginals`. Any others take an
        elimination of their own.

        Args:
            variables: each one once.

        Returns:
            An array with an axis for each variable, in the order given.

        Raises:
            ModelError: a variable is unknown or repeated.
            InputError: the task was MAP, or the answer is not exact.
            TooLargeError: with those variables together, elimination would not fit.

        Examples:
            >>> import crabpgm
            >>> chain = crabpgm.PairwiseMRF()
            >>> for name in "abc":
            ...     chain.add_variable(name, 2)
            >>> chain.add_edge("a", "b", [[3, 1], [1, 3]])
            >>> chain.add_edge("b", "c", [[3, 1], [1, 3]])
            >>> crabpgm.infer(chain).joint(["a", "c"])
            array([[0.3125, 0.1875],
                   [0.1875, 0.3125]])
        """
        self._require_task("a joint", "MAR", "PR")
        nodes = self._names.nodes(variables, "joint")
        return self._exact_joints("a joint").of(nodes)

    def to_frame(self) -> "pandas.DataFrame":
        """Return the answer as a pandas DataFrame.

        Returns:
            For marginals, a row for each state, with the columns `variable`, `state` and
            `probability`. For an assignment, a row for each variable, with the first two.

        Examples:
            >>> import crabpgm
            >>> mrf = crabpgm.PairwiseMRF()
            >>> mrf.add_variable("lamp", ["off", "on"], [1, 3])
            >>> crabpgm.infer(mrf).to_frame()
              variable state  probability
            0     lamp   off         0.25
            1     lamp    on         0.75
        """
        if self.task in ("MAP", "MMAP"):
            return assignment_frame(self.assignment)
        return marginals_frame(self._target_names, self._probabilities)

    def __repr__(self) -> str:
        is_assignment = self.task in ("MAP", "MMAP")
        facts = [f"{self.task} by {self.method!r}", "exact" if self.exact else "not exact"]
        if self._others is None or self._others.known:  # Printing must not start a long run.
            name = "log_score" if is_assignment else "log_z"
            facts.insert(1, f"{name} {brief_log(getattr(self, name))}")
            if not self.exact:
                facts.append(f"bounds {self.lower_bound:.6g} to {self.upper_bound:.6g}")
        text = f"<InferenceResult: {', '.join(facts)}>"
        if is_assignment:
            return text + brief_assignment(self._target_names, self.state_indices)
        if self.task == "MAR":
            return text + brief_marginals(self._target_names, self._probabilities)
        return text

    @cached_property
    def _probabilities(self) -> Floats:
        """The targets' marginals end to end, which after an exact "PR" are computed now."""
        conditioned, answer = self._conditioned, self._answer
        if answer.marginals is None:
            budget, rng = Budget.from_now(), np.random.default_rng(0)
            query, answer = Query.on_graph("MAR", answer.graph, budget, rng), Answer(answer.graph)
            (exact if self.exact else auto)(query, answer)
        found = answer.marginals
        assert found is not None
        if self._part.graph is not conditioned.graph:
            found = np.full(len(conditioned.graph.log_unary), np.nan)
            found[conditioned.graph.state_positions(self._part.variables)] = answer.marginals
        found = conditioned.whole_marginals(found)
        if self._targets is None:
            return found
        return found[conditioned.whole.state_positions(self._targets)]

    @cached_property
    def _joints(self) -> JointMarginals:
        return JointMarginals(self._conditioned, self._part, self._answer)

    def _exact_joints(self, what: str) -> JointMarginals:
        """Return the source of joint marginals, or raise `InputError` if the answer is not exact.

        `what` names, in the message, the part of the result that was asked for.
        """
        if not self.exact:
            advice = "allow more time, or give the other variables as evidence"
            if what == "edge_marginals":
                advice = "allow more time, or use method='bp' for an estimate"
            raise InputError(
                f"{what} needs an exact answer, and that of {self.method!r} is not; {advice}"
            )
        return self._joints

    def _require_task(self, what: str, *tasks: Task) -> None:
        """Raise `InputError`, naming `what` was read, unless the result is of one of `tasks`."""
        if self.task not in tasks:
            raise InputError(f"for {what}, ask for task={tasks[0]!r}; this is of {self.task!r}")
