"""`infer` and `sample`: the exact answer wherever one fits, and true bounds where none does."""

import contextlib
import math
import numbers
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, get_args

import numpy as np

from crabpgm.errors import CrabWarning, ImpossibleModelError, InputError, TooLargeError
from crabpgm.mrf.bp.settings import require
from crabpgm.mrf.bp_method import propagate
from crabpgm.mrf.conditioning import NoPossibleStateError, condition
from crabpgm.mrf.exact import junction_tree
from crabpgm.mrf.exact.enumeration import is_tiny
from crabpgm.mrf.method import Answer, Budget, Method, Query, Task
from crabpgm.mrf.method_selection import METHODS, auto, exact
from crabpgm.mrf.model.checks import impossible_error
from crabpgm.mrf.model.flat import SoftEvidence, VariableIndex
from crabpgm.mrf.pairwise import PairwiseMRF, graph_form, with_soft_evidence
from crabpgm.mrf.relevance import Relevance, Subgraph
from crabpgm.mrf.result import InferenceResult, OtherComponents
from crabpgm.mrf.user_method import UserMethod, wrap_user_method
from crabpgm.support.arrays import Ints
from crabpgm.support.memory import require_memory


def infer(
    mrf: PairwiseMRF,
    task: Task = "MAR",
    evidence: Mapping[Any, Hashable] | None = None,
    method: str | UserMethod = "auto",
    time_limit_s: float | None = None,
    seed: int | np.random.Generator = 0,
    *,
    targets: Iterable[Hashable] | None = None,
    soft_evidence: SoftEvidence | None = None,
) -> InferenceResult:
    """Find a model's marginals, its partition function, or its most probable joint state.

    Args:
        mrf: the model, which is not changed.
        task: "MAR" for marginals and log Z, "PR" for log Z alone, "MAP" for the best joint state,
            and "MMAP" for the best joint state of `targets` with the other variables summed out.
        evidence: the observed state label of some variables.
        method: "exact" eliminates on a junction tree, and "bp" is belief propagation. For as long
            as they are allowed, "minibucket" improves an estimate and its bounds, and "search" a
            joint state. "graph-cut" is a minimum cut or alpha-expansion, for MAP on tables that
            favour equal states. "auto" tries graph cuts, then "exact" where that fits the time and
            the free memory, and then an anytime method.
            Your own is a function `(mrf, context)`, or its name as "package.module:function".
            The context has `task`, `evidence`, `time_limit_s` and `seed`. It returns a mapping of
            marginals, log Z, or a mapping of states; or a result that has those.
        time_limit_s: the seconds allowed, not counting compilation. With no limit, "auto" gives
            elimination up to 40 seconds, and an approximation 8 seconds.
        seed: seeds the search for an elimination order, and the methods that draw at random.
        targets: for "MAR", the only variables whose marginals are wanted. What cannot affect them
            is dropped first. For "MMAP", the variables to maximise over.
        soft_evidence: for some variables, the likelihood of an observation under each state, as a
            list in state order or a mapping by label. It multiplies the variable's potential.

    Returns:
        The answer, with the `method` that gave it, whether it is `exact`, and bounds.

    Raises:
        InputError: an argument is wrong.
        ModelError: the evidence or `targets` names a variable or a state that the model lacks.
        ImpossibleModelError: the method proved that no joint state is possible.
        TooLargeError: the method would not fit in the time or the memory.

    Warns:
        CrabWarning: no possible joint state was found, so `assignment` has probability zero.
        ConvergenceWarning: the answer is of belief propagation, and that did not settle.

    Examples:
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
        >>> infer(mrf, targets=["a"], soft_evidence={"c": [0.9, 0.1]})
        <InferenceResult: MAR by 'exact', log_z 4.25561, exact>
          a ~ off: 0.4468, on: 0.5532
        >>> infer(mrf, "MMAP", {"c": "off"}, targets=["a"]).assignment
        {'a': 'off'}
    """
    inference = InferenceCall(mrf, task, evidence, time_limit_s, seed, targets, soft_evidence)
    inference.run(inference.method(method))
    return inference.result()


def sample(
    mrf: PairwiseMRF,
    count: int,
    evidence: Mapping[Any, Hashable] | None = None,
    seed: int | np.random.Generator = 0,
    *,
    soft_evidence: SoftEvidence | None = None,
) -> Ints:
    """Draw independent joint states, each with exactly its probability given the evidence.

    Args:
        mrf: the model, which is not changed.
        count: the number of samples.
        evidence: the observed state label of some variables.
        seed: the same seed gives the same samples.
        soft_evidence: for some variables, a likelihood for each state, as in `infer`.

    Returns:
        Shape (count, variables): the position of each variable's state in its list of states, with
        the variables in the order of `mrf.variables`.

    Raises:
        InputError: an argument is wrong.
        ImpossibleModelError: no joint state is possible.
        TooLargeError: exact inference, or the samples, would not fit in memory.

    Examples:
        >>> mrf = PairwiseMRF()
        >>> mrf.add_variable("a", 2)
        >>> mrf.add_variable("b", 2)
        >>> mrf.add_edge("a", "b", [[0, 1], [1, 0]])
        >>> sample(mrf, 2, evidence={"a": 1})
        array([[1, 0],
               [1, 0]])
    """
    require(_is_count(count), "count", "a whole number, 0 or more", count)
    inference = InferenceCall(mrf, "MAR", evidence, None, seed, None, soft_evidence)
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
        targets: Iterable[Hashable] | None = None,
        soft_evidence: SoftEvidence | None = None,
    ) -> None:
        known = isinstance(task, str) and task.upper() in get_args(Task)
        require(known, "task", "'MAR', 'PR', 'MAP' or 'MMAP'", task)
        usable = _is_count(seed) or isinstance(seed, np.random.Generator)
        require(usable, "seed", "a whole number, 0 or more, or a Generator", seed)
        is_valid = time_limit_s is None or _is_duration(time_limit_s)
        require(is_valid, "time_limit_s", "above 0 and finite", time_limit_s)
        budget = Budget.from_now(None if time_limit_s is None else float(time_limit_s))
        chosen: Any = task.upper()
        mrf = with_soft_evidence(mrf, soft_evidence)
        self._names, whole = graph_form(mrf)
        self._targets = _target_nodes(self._names, chosen, targets)
        observed = self._names.observed(evidence)
        self._has_evidence = bool(observed or soft_evidence)
        self._free = np.arange(whole.variable_count)
        """The node of each variable of the graph that is being solved."""
        allowed = np.ones(len(whole.log_unary), np.bool_)
        for node, position in observed.items():
            own = allowed[self._names.span(node)]
            own[:position] = own[position + 1 :] = False
        with self.explaining_impossibility():
            conditioned = condition(whole, allowed)
        self._free, rng = conditioned.free, np.random.default_rng(seed)
        is_target = None if self._targets is None else np.isin(conditioned.free, self._targets)
        self.query = Query(chosen, mrf, evidence, conditioned, budget, rng, is_target)
        self._part = Subgraph.whole(conditioned.graph)
        self._others: OtherComponents | None = None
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
        """Run a method on the query, or on only the part of the model that affects its targets."""
        query = self.query
        with self.explaining_impossibility():
            # Belief propagation and users' methods are given the user's own model.
            can_prune = method in METHODS.values() and method is not propagate
            if can_prune and query.task != "PR" and not (method is auto and is_tiny(query)):
                query = self._narrow_to_targets(exact if method is exact else auto)
            if not query.graph.variable_count:
                self._answer.solve_empty()
                return
            try:
                method(query, self._answer)
            except TooLargeError as error:
                if method is not exact:
                    raise
                raise TooLargeError(
                    f"{error}; method 'auto' gives an estimate with bounds"
                ) from None

    def _narrow_to_targets(self, method_for_others: Method) -> Query:
        """Return the query on what can affect the targets, and set the other components aside.

        `method_for_others` computes those components' log Z later, if the result is asked for it.
        """
        query = self.query
        if query.is_target is None or query.is_target.all():
            return query
        part, others = Relevance(query.graph).split(query.is_target)
        if part.graph is query.graph:
            return query
        if others.variable_count:
            self._others = OtherComponents(others, method_for_others, query.budget)
        self._part, self._answer = part, Answer(part.graph)
        self._free = self._free[part.variables]
        is_target = query.is_target[part.variables]
        return Query.on_graph(query.task, part.graph, query.budget, query.rng, is_target)

    @property
    def has_answer(self) -> bool:
        """Whether the method has found enough so far for `result` to be called."""
        found = self._answer.states if self.query.task in ("MAP", "MMAP") else self._answer.log_z
        return found is not None

    def result(self) -> InferenceResult:
        """Return the best answer so far, warning if a MAP assignment has probability zero."""
        if self.query.task in ("MAP", "MMAP") and self._answer.lower == -math.inf:
            message = "found no possible joint state; the one given has probability zero"
            warnings.warn(message, CrabWarning, stacklevel=3)
        return InferenceResult(
            self.query.task,
            self._names,
            self.query.conditioned,
            self._answer,
            self._targets,
            self._part,
            self._others,
        )

    @contextlib.contextmanager
    def explaining_impossibility(self) -> Iterator[None]:
        """Turn a `NoPossibleStateError` into an `ImpossibleModelError` in the user's own names."""
        try:
            yield
        except NoPossibleStateError as error:
            if error.variable is not None:
                variable = self._names.variables[self._free[error.variable]]
                raise impossible_error([variable], self._has_evidence) from None
            raise ImpossibleModelError(
                "the evidence is impossible: every joint state that agrees has probability zero"
                if self._has_evidence
                else "the model has no possible state: every joint state has probability zero"
            ) from None


def _target_nodes(
    names: VariableIndex, task: Task, targets: Iterable[Hashable] | None
) -> Ints | None:
    """Return the nodes of the targets, after checking that the task takes them or needs them."""
    if targets is None:
        if task == "MMAP":
            raise InputError("task 'MMAP' needs targets: the variables to maximise over")
        return None
    if task == "MAP":
        raise InputError(
            "task 'MAP' takes no targets, since it maximises over all variables; "
            "'MMAP' maximises over the targets and sums out the rest"
        )
    return names.target_nodes(targets)


def _is_count(value: object) -> bool:
    """Return whether a value is a whole number, 0 or more, and not a bool."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 0


def _is_duration(value: object) -> bool:
    """Return whether a value is a positive, finite number, and not a bool."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and 0 < float(value) < math.inf  # type: ignore[arg-type]
