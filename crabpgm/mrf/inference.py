"""`infer` and `sample`: the exact answer wherever one fits, and true bounds where none does."""

import contextlib
import math
import numbers
import warnings
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, get_args

import numpy as np

from crabpgm.errors import CrabWarning, ImpossibleModelError, TooLargeError
from crabpgm.mrf.bp.settings import require
from crabpgm.mrf.conditioning import NoPossibleStateError, condition
from crabpgm.mrf.exact import junction_tree
from crabpgm.mrf.method import Answer, Budget, Method, Query, Task, usable_bytes
from crabpgm.mrf.method_selection import METHODS
from crabpgm.mrf.model.checks import impossible_error
from crabpgm.mrf.pairwise import PairwiseMRF, graph_form
from crabpgm.mrf.result import InferenceResult
from crabpgm.mrf.user_method import UserMethod, wrap_user_method
from crabpgm.support.arrays import Ints
from crabpgm.support.clock import now_s
from crabpgm.support.memory import require_memory


def infer(
    mrf: PairwiseMRF,
    task: Task = "MAR",
    evidence: Mapping[Any, Hashable] | None = None,
    method: str | UserMethod = "auto",
    time_limit_s: float | None = None,
    seed: int | np.random.Generator = 0,
) -> InferenceResult:
    """Find a model's marginals, its partition function, or its most probable joint state.

    >>> mrf = PairwiseMRF()
    >>> for name in "abc":
    ...     mrf.add_variable(name, ["off", "on"], [1, 2])
    >>> for pair in ("ab", "bc", "ca"):
    ...     mrf.add_edge(*pair, [[3, 1], [1, 3]])
    >>> result = infer(mrf, evidence={"c": "off"})
    >>> result.marginals["a"].round(3), result.exact
    (array([0.647, 0.353]), True)
    >>> infer(mrf, "MAP").assignment
    {'a': 'on', 'b': 'on', 'c': 'on'}

    Args:
        mrf: the model, which is not changed.
        task: "MAR" for marginals and log Z, "PR" for log Z alone, "MAP" for the best joint state.
        evidence: the observed state label of some variables.
        method: "exact" eliminates on a junction tree, and "bp" is belief propagation. For as long
            as they are allowed, "minibucket" improves an estimate and its bounds, and "search" a
            joint state. "auto" is "exact" where that fits the time and the free memory.
            Your own is a function `(mrf, context)`, or its name as "package.module:function".
            The context has `task`, `evidence`, `time_limit_s` and `seed`. It returns a mapping of
            marginals, log Z, or a mapping of states; or a result that has those.
        time_limit_s: compiling aside. With none, "auto" gives elimination up to 40 seconds,
            and an estimate 8.
        seed: for the order of elimination, and for methods that draw at random.

    Returns:
        The answer, with the `method` that gave it, whether it is `exact`, and bounds.

    Raises:
        InputError: an argument is wrong.
        ModelError: the evidence names a variable or a state that the model lacks.
        ImpossibleModelError: the method proved that no joint state is possible.
        TooLargeError: the method would not fit in the time or the memory.

    Warns:
        CrabWarning: no possible joint state was found, so `assignment` has probability zero.
        ConvergenceWarning: the answer is of belief propagation, and that did not settle.
    """
    inference = InferenceCall(mrf, task, evidence, time_limit_s, seed)
    inference.run(inference.method(method))
    return inference.result()


def sample(
    mrf: PairwiseMRF,
    count: int,
    evidence: Mapping[Any, Hashable] | None = None,
    seed: int | np.random.Generator = 0,
) -> Ints:
    """Draw independent joint states, each with exactly its probability given the evidence.

    >>> mrf = PairwiseMRF()
    >>> mrf.add_variable("a", 2)
    >>> mrf.add_variable("b", 2)
    >>> mrf.add_edge("a", "b", [[0, 1], [1, 0]])
    >>> sample(mrf, 2, evidence={"a": 1})
    array([[1, 0],
           [1, 0]])

    Args:
        mrf: the model, which is not changed.
        count: how many to draw.
        evidence: the observed state label of some variables.
        seed: the same one gives the same samples.

    Returns:
        Shape (count, variables): the position of each variable's state in its list of states, with
        the variables in the order of `mrf.variables`.

    Raises:
        InputError: an argument is wrong.
        ImpossibleModelError: no joint state is possible.
        TooLargeError: exact inference, or the samples, would not fit in memory.
    """
    require(_is_count(count), "count", "a whole number, 0 or more", count)
    inference = InferenceCall(mrf, "MAR", evidence, None, seed)
    query, count = inference.query, int(count)
    needed = 32 * count * query.conditioned.whole.variable_count
    require_memory(needed, f"{count} samples", "draw fewer at a time")
    if not query.graph.variable_count:
        return query.conditioned.whole_states(np.empty((count, 0), np.int64))
    with inference.explaining_impossibility():
        return query.conditioned.whole_states(
            junction_tree.draw_samples(query.graph, count, query.budget, query.rng)
        )


class InferenceCall:
    """One call of `infer`, in steps, so that the best so far can be read after Ctrl-C."""

    def __init__(
        self,
        mrf: PairwiseMRF,
        task: Task,
        evidence: Mapping[Any, Hashable] | None,
        time_limit_s: float | None,
        seed: int | np.random.Generator,
    ) -> None:
        began_s = now_s()
        known = isinstance(task, str) and task.upper() in get_args(Task)
        require(known, "task", "'MAR', 'PR' or 'MAP'", task)
        usable = _is_count(seed) or isinstance(seed, np.random.Generator)
        require(usable, "seed", "a whole number, 0 or more, or a Generator", seed)
        budget = Budget.unhurried(usable_bytes())
        if time_limit_s is not None:
            require(_is_duration(time_limit_s), "time_limit_s", "above 0 and finite", time_limit_s)
            budget = Budget(began_s + float(time_limit_s), budget.memory_bytes)
        self._names, whole = graph_form(mrf)
        self._evidence, self._free = evidence, np.arange(whole.variable_count)
        allowed = np.ones(len(whole.log_unary), np.bool_)
        for node, position in self._names.observed(evidence).items():
            own = allowed[self._names.span(node)]
            own[:position] = own[position + 1 :] = False
        with self.explaining_impossibility():
            conditioned = condition(whole, allowed)
        self._free, rng = conditioned.free, np.random.default_rng(seed)
        chosen: Any = task.upper()
        self.query = Query(chosen, mrf, evidence, conditioned, budget, rng)
        self._answer, self._seed = Answer(conditioned.graph), seed

    def method(self, given: str | UserMethod) -> Method:
        """Return the built-in method of the given name, or wrap a user's own."""
        if callable(given) or (isinstance(given, str) and ":" in given):
            seed = self._seed
            drawn = seed.integers(2**31) if isinstance(seed, np.random.Generator) else seed
            return wrap_user_method(given, self._names, int(drawn))
        choices = f"one of {', '.join(METHODS)}, or your own as package.module:function"
        require(isinstance(given, str) and given in METHODS, "method", choices, given)
        return METHODS[given]

    def run(self, method: Method) -> None:
        """Run a method on the query. If the evidence fixes every variable, no method is needed."""
        graph, answer = self.query.graph, self._answer
        if not graph.variable_count:
            answer.states, answer.marginals = np.empty(0, np.int64), np.empty(0)
            answer.log_z = graph.log_constant
            answer.prove(graph.log_constant, "exact")
            return
        with self.explaining_impossibility():
            try:
                method(self.query, answer)
            except TooLargeError as error:
                if method is not junction_tree.exact:
                    raise
                raise TooLargeError(
                    f"{error}; method 'auto' gives an estimate with bounds"
                ) from None

    @property
    def has_answer(self) -> bool:
        """Whether the method has found enough so far for `result` to be called."""
        found = self._answer.states if self.query.task == "MAP" else self._answer.log_z
        return found is not None

    def result(self) -> InferenceResult:
        """Return the best answer so far, warning if a MAP assignment has probability zero."""
        if self.query.task == "MAP" and self._answer.lower == -math.inf:
            message = "found no possible joint state; the one given has probability zero"
            warnings.warn(message, CrabWarning, stacklevel=3)
        return InferenceResult(self.query.task, self._names, self.query.conditioned, self._answer)

    @contextlib.contextmanager
    def explaining_impossibility(self) -> Iterator[None]:
        """Turn a `NoPossibleStateError` into an `ImpossibleModelError` in the user's own names."""
        try:
            yield
        except NoPossibleStateError as error:
            if error.variable is not None:
                variable = self._names.variables[self._free[error.variable]]
                raise impossible_error([variable], self._evidence) from None
            raise ImpossibleModelError(
                "the evidence is impossible: every joint state that agrees has probability zero"
                if self._evidence
                else "the model has no possible state: every joint state has probability zero"
            ) from None


def _is_count(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 0


def _is_duration(value: object) -> bool:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and 0 < float(value) < math.inf  # type: ignore[arg-type]
