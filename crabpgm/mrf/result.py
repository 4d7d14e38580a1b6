"""The result of `infer`, in the user's own variables and states."""

import math
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from crabpgm.errors import InputError, ModelError
from crabpgm.mrf.conditioning import Conditioned
from crabpgm.mrf.exact import junction_tree
from crabpgm.mrf.marginals import Marginals
from crabpgm.mrf.method import Answer, Budget, Task, usable_bytes
from crabpgm.mrf.model.checks import describe, unknown_variable_error
from crabpgm.mrf.model.flat import VariableIndex
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.memory import require_memory


class InferenceResult:
    """The outcome of `infer`: an answer, and how far to trust it. All logs are natural."""

    task: Task
    method: str
    """The name of the method that gave the answer."""
    exact: bool
    """Whether the answer is proved."""
    lower_bound: float
    """A proved lower bound on `log_z`, or for MAP on the best `log_score`; -inf if unknown."""
    upper_bound: float
    """A proved upper bound on the same quantity; inf if unknown."""

    def __init__(
        self, task: Task, names: VariableIndex, conditioned: Conditioned, answer: Answer
    ) -> None:
        self.task, self.method, self.exact = task, answer.method, answer.exact
        self.lower_bound, self.upper_bound = float(answer.lower), float(answer.upper)
        self._names, self._conditioned, self._answer = names, conditioned, answer

    @cached_property
    def marginals(self) -> Mapping[Any, Floats]:
        """Each variable's probabilities in state order. After PR, reading them may take time."""
        self._require_task("marginals", "MAR", "PR")
        found = self._answer.marginals
        if found is None:
            budget, rng = Budget.unhurried(usable_bytes()), np.random.default_rng(0)
            found = junction_tree.solve_exactly(
                self._conditioned.graph, "MAR", budget, rng
            ).marginals
        assert found is not None
        return Marginals(self._names, self._conditioned.whole_marginals(found))

    @property
    def log_z(self) -> float:
        """The log of the sum of the potentials of all joint states that agree with the evidence."""
        self._require_task("log_z", "MAR", "PR")
        assert self._answer.log_z is not None
        return min(max(float(self._answer.log_z), self.lower_bound), self.upper_bound)

    @cached_property
    def state_indices(self) -> Ints:
        """`assignment` as each variable's position in its list of states."""
        self._require_task("an assignment", "MAP")
        assert self._answer.states is not None
        return self._conditioned.whole_states(self._answer.states)

    @cached_property
    def assignment(self) -> dict[Any, Hashable]:
        """The most probable joint state that was found, as a state label for each variable."""
        names = self._names
        chosen = zip(names.variables, names.states, self.state_indices.tolist(), strict=True)
        return {variable: labels[position] for variable, labels, position in chosen}

    @property
    def log_score(self) -> float:
        """The sum of the log-potentials at `assignment`."""
        self._require_task("log_score", "MAP")
        return self.lower_bound

    def joint(self, variables: Iterable[Hashable]) -> Floats:
        """Compute the exact joint probabilities of a few variables, wherever they lie in the graph.

        Each call is an elimination of its own.

        >>> import crabpgm
        >>> chain = crabpgm.PairwiseMRF()
        >>> for name in "abc":
        ...     chain.add_variable(name, 2)
        >>> chain.add_edge("a", "b", [[3, 1], [1, 3]])
        >>> chain.add_edge("b", "c", [[3, 1], [1, 3]])
        >>> crabpgm.infer(chain).joint(["a", "c"])
        array([[0.3125, 0.1875],
               [0.1875, 0.3125]])

        Args:
            variables: each one once.

        Returns:
            An array with an axis for each variable, in the order given.

        Raises:
            ModelError: a variable is unknown or repeated.
            InputError: the task was MAP, or the answer is not exact.
            TooLargeError: with those variables together, elimination would not fit.
        """
        self._require_task("a joint", "MAR", "PR")
        nodes, conditioned = self._nodes(variables), self._conditioned
        if not self.exact:
            raise InputError(
                f"a joint needs an exact answer, and that of {self.method!r} is not; "
                "allow more time, or give the other variables as evidence"
            )
        shape = conditioned.whole.sizes[nodes].tolist()
        require_memory(48.0 * math.prod(map(float, shape)), "the joint", "ask for fewer variables")
        left = [np.flatnonzero(conditioned.allowed[self._names.span(node)]) for node in nodes]
        free = [node for node, states in zip(nodes, left, strict=True) if len(states) > 1]
        if len(free) > 1:
            own = np.searchsorted(conditioned.free, free).tolist()
            probabilities = junction_tree.joint_marginal(conditioned.graph, usable_bytes(), own)
        elif free:
            probabilities = self.marginals[self._names.variables[free[0]]][
                left[nodes.index(free[0])]
            ]
        else:
            probabilities = np.ones(1)
        joint = np.zeros(shape)
        joint[np.ix_(*left)] = probabilities.reshape([len(states) for states in left])
        return joint

    def __repr__(self) -> str:
        value = (
            f"log_score {self.log_score:.6g}" if self.task == "MAP" else f"log_z {self.log_z:.6g}"
        )
        bounds = f"not exact, bounds {self.lower_bound:.6g} to {self.upper_bound:.6g}"
        trust = "exact" if self.exact else bounds
        return f"<InferenceResult: {self.task} by {self.method!r}, {value}, {trust}>"

    def _require_task(self, what: str, *tasks: Task) -> None:
        """Raise `InputError`, naming `what` was read, unless the result is of one of `tasks`."""
        if self.task not in tasks:
            raise InputError(f"for {what}, ask for task={tasks[0]!r}; this is of {self.task!r}")

    def _nodes(self, variables: Iterable[Hashable]) -> list[int]:
        """Return the nodes of a list of variables, refusing unknown and repeated ones."""
        if isinstance(variables, str | set | frozenset) or not isinstance(variables, Iterable):
            raise ModelError(f"joint: give a list of variables, not {variables!r}")
        nodes = []
        for variable in variables:
            node = self._names.find(variable)
            if node is None:
                raise unknown_variable_error("joint", variable, self._names.variables)
            if node in nodes:
                raise ModelError(f"joint: {describe([variable])} is listed twice")
            nodes.append(node)
        return nodes
