"""`fit`: estimates a model's tables from data, by L-BFGS on a penalised log-likelihood.

References:
    Byrd, Lu, Nocedal and Zhu, "A limited memory algorithm for bound constrained optimization",
        SIAM Journal on Scientific Computing 16, 1995, which SciPy implements.
"""

import math
import numbers
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from crabpgm.errors import ConvergenceWarning, CrabWarning, InputError, TooLargeError
from crabpgm.mrf.evidence_table import NOT_OBSERVED, EvidenceTable
from crabpgm.mrf.fitting.data import WeightedRows, training_rows
from crabpgm.mrf.fitting.likelihood import LogLikelihood
from crabpgm.mrf.fitting.parameters import blank_graph, fitted_model, uses_of_parameters
from crabpgm.mrf.fitting.pseudo_likelihood import LogPseudoLikelihood
from crabpgm.mrf.model.checks import describe
from crabpgm.mrf.model.flat import VariableIndex
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.pairwise import PairwiseMRF, graph_form
from crabpgm.support.arrays import Bools, Floats
from crabpgm.support.progress import stage
from crabpgm.support.spelling import did_you_mean

EXACT, PSEUDO = "maximum-likelihood", "pseudo-likelihood"

_AFFORDABLE_WORK = 5e8
"""Past this many table entries for each iteration, about a second's, `auto` does not stay exact."""
_REMEMBERED_STEPS = 30
_RARE = 1e-4
"""A table entry that the data select less often than this is scaled as one of this frequency."""

Objective = LogLikelihood | LogPseudoLikelihood


@dataclass(frozen=True, repr=False)
class FitResult:
    """The model that `fit` estimated, and how it was estimated.

    Attributes:
        model: A new model with the same variables, states and scopes, and the fitted tables.
        method: "maximum-likelihood" or "pseudo-likelihood".
        converged: Whether the gradient fell below the tolerance.
        log_likelihood: The natural logarithm of the data's probability under `model`, summed over
            the rows and without the penalty. Under "pseudo-likelihood" it is the log
            pseudo-likelihood, which cannot be compared with a true one.
        iterations: The number of steps that L-BFGS took.
        observations: The number of rows that were used, or the sum of their counts.

    Examples:
        >>> mrf = PairwiseMRF()
        >>> mrf.add_variable("coin", ["heads", "tails"])
        >>> fitted = fit(mrf, {"coin": ["heads", "tails"]})
        >>> fitted.converged, round(fitted.log_likelihood, 3)
        (True, -1.386)
    """

    model: PairwiseMRF
    method: str
    converged: bool
    log_likelihood: float
    iterations: int
    observations: float

    def __repr__(self) -> str:
        measure = "log-likelihood" if self.method == EXACT else "log pseudo-likelihood"
        state = "converged" if self.converged else "not converged"
        return (
            f"<FitResult: {self.method} on {self.observations:,.10g} rows, {state} after "
            f"{self.iterations} iterations, {measure} {self.log_likelihood:.6g}>"
        )


def fit(
    mrf: PairwiseMRF,
    table: Any,
    *,
    l2: float = 0.1,
    counts: Hashable | None = None,
    share_edges: bool = False,
    method: str = "auto",
    max_iterations: int = 5000,
    tolerance: float = 1e-6,
    seed: int = 0,
) -> FitResult:
    """Estimate the tables of a Markov random field from a table of observations.

    Args:
        mrf: Gives the variables, their states and the scopes of the factors. Its tables are
            ignored, and it is not changed.
        table: A DataFrame, a mapping of columns or a list of mappings. Its columns are variables,
            and its cells are state labels. A blank, None or NaN is not observed, and a variable
            with no column is hidden.
        l2: The penalty is `l2 / 2` times the sum of the squared log-potentials, which is a
            Gaussian prior of variance `1 / l2` on each. 0 gives plain maximum likelihood.
        counts: The column that says how often each row was seen. By default that is a column
            called "count" or "counts", if there is one and it is not a variable.
        share_edges: Whether all edges have one table, with its rows for each edge's first variable.
        method: "maximum-likelihood" has exact gradients from the junction tree, and
            "pseudo-likelihood" needs no inference. "auto" is the first wherever that is affordable.
        max_iterations: The most steps that L-BFGS may take.
        tolerance: The largest gradient, for each row of data, that counts as converged. With no
            penalty, it is the largest difference between the model's marginals and the data's.
        seed: Seeds the elimination order, and the starting point if variables are hidden.

    Returns:
        The fitted `model`, with the `method` that was used, whether it `converged`, and the
        `log_likelihood`.

    Raises:
        InputError: An argument is wrong, or the table has no observation.
        ModelError: The table names a variable or a state that the model lacks.
        TooLargeError: The method would not fit in memory.

    Warns:
        ConvergenceWarning: The gradient did not fall below the tolerance.
        CrabWarning: A variable is hidden, or the pseudo-likelihood has no term for one.

    Examples:
        >>> from crabpgm import infer
        >>> mrf = PairwiseMRF()
        >>> mrf.add_variable("a", 2)
        >>> mrf.add_variable("b", 2)
        >>> mrf.add_edge("a", "b", np.ones((2, 2)))
        >>> table = {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "count": [40, 10, 20, 30]}
        >>> fitted = fit(mrf, table, l2=0)
        >>> infer(fitted.model).joint(["a", "b"]).round(3)
        array([[0.4, 0.1],
               [0.2, 0.3]])
    """
    settings = FitSettings(l2, counts, share_edges, method, max_iterations, tolerance, seed)
    return fit_table(mrf, EvidenceTable.from_python(table), settings)


@dataclass(frozen=True)
class FitSettings:
    """The keyword arguments of `fit`, which are checked on construction."""

    l2: float
    counts: Hashable | None
    share_edges: bool
    method: str
    max_iterations: int
    tolerance: float
    seed: int

    def __post_init__(self) -> None:
        if self.method not in ("auto", EXACT, PSEUDO):
            hint = did_you_mean(str(self.method), [EXACT, PSEUDO])
            raise InputError(f"method must be auto, {EXACT} or {PSEUDO}, not {self.method!r}{hint}")
        for name, kind, least, wording in (
            ("l2", numbers.Real, 0, "a number, 0 or more"),
            ("tolerance", numbers.Real, math.ulp(0), "a number above 0"),
            ("max_iterations", numbers.Integral, 1, "a whole number, 1 or more"),
            ("seed", numbers.Integral, 0, "a whole number, 0 or more"),
        ):
            value = getattr(self, name)
            if not (isinstance(value, kind) and least <= float(value) < math.inf):
                raise InputError(f"{name} must be {wording}, not {value!r}")
        if not isinstance(self.counts, Hashable):
            raise InputError("counts must be the name of a column; put the counts in the table")


def fit_table(mrf: PairwiseMRF, table: EvidenceTable, settings: FitSettings) -> FitResult:
    """Estimate a model's tables from a table of observations, as `fit` describes."""
    names, structure = graph_form(mrf)
    graph = blank_graph(names, structure, settings.share_edges)
    rows = training_rows(names, table, settings.counts)
    rng = np.random.default_rng(settings.seed)
    method, objective = _choose_objective(names, graph, rows, settings.method, rng)

    uses = uses_of_parameters(graph)
    start = np.zeros(len(uses))
    is_hidden = (rows.states == NOT_OBSERVED).all(axis=0)
    if method == EXACT and is_hidden.any():
        _warn_about(
            names,
            is_hidden,
            "never observed, so the fit is a local optimum that depends on the seed",
        )
        # At zero, all states of a hidden variable are alike, and no gradient would tell them apart.
        start = rng.normal(0.0, 0.5, len(uses))

    observations = float(rows.weights.sum())
    parameters, iterations, gradient = _maximise(objective, start, uses, observations, settings)
    converged = gradient <= settings.tolerance
    if not converged:
        advice = "max_iterations or l2" if iterations >= settings.max_iterations else "tolerance"
        warnings.warn(
            f"the fit stopped after {iterations} iterations with a gradient of {gradient:.2g}, "
            f"above the tolerance of {settings.tolerance:g}; raise {advice}",
            ConvergenceWarning,
            stacklevel=3,
        )
    model = fitted_model(names, graph, parameters)
    return FitResult(model, method, converged, objective(parameters)[0], iterations, observations)


def _choose_objective(
    names: VariableIndex,
    graph: FactorGraph,
    rows: WeightedRows,
    method: str,
    rng: np.random.Generator,
) -> tuple[str, Objective]:
    """Return the name and the objective of the method that was asked for, resolving "auto"."""
    exact = None
    if method != PSEUDO:
        try:
            exact = LogLikelihood(graph, rows, rng)
        except TooLargeError as error:
            if method == EXACT:
                raise TooLargeError(f"{error}; the method {PSEUDO!r} needs no inference") from None
        if exact is not None and (method == EXACT or exact.work <= _AFFORDABLE_WORK):
            return EXACT, exact
    pseudo = LogPseudoLikelihood(graph, rows)
    if not pseudo.has_terms.all():
        if exact is not None:
            return EXACT, exact
        cause = "never observed together with all its neighbours"
        if not pseudo.has_terms.any():
            raise InputError(f"the pseudo-likelihood has no terms, as each variable is {cause}")
        _warn_about(names, ~pseudo.has_terms, f"{cause}, so the pseudo-likelihood cannot fit it")
    return PSEUDO, pseudo


def _warn_about(names: VariableIndex, is_affected: Bools, predicate: str) -> None:
    """Warn that the first of some variables is `predicate`, and say how many others are too."""
    first, others = names.variables[int(is_affected.argmax())], int(is_affected.sum()) - 1
    likewise = f"; likewise {others:,} more" if others else ""
    warnings.warn(f"{describe([first])} is {predicate}{likewise}", CrabWarning, stacklevel=4)


def _maximise(
    objective: Objective, start: Floats, uses: Floats, observations: float, settings: FitSettings
) -> tuple[Floats, int, float]:
    """Maximise `objective` less the L2 penalty by L-BFGS, from the parameters `start`.

    `uses` counts the factors that share each parameter.

    Returns:
        The parameters, the number of iterations, and the largest gradient that is left, for each
        observation and each factor.
    """
    # The optimiser sees each parameter on a scale that evens out the curvature, which grows with
    # how often the data select it. Under a penalty that would be slower: it leads L-BFGS into the
    # directions that leave the distribution as it is, and only the weak penalty leads back.
    if 10 * settings.l2 / observations < settings.tolerance:
        scale = (objective.data_counts() / observations + _RARE) ** -0.5
    else:
        scale = uses**-0.5
    largest_gradient = math.inf

    def loss(scaled: Floats) -> tuple[float, Floats]:
        """Return the negative penalised objective for each observation, and its gradient.

        `scaled` is the parameter vector in the optimiser's units, divided by `scale`.
        """
        nonlocal largest_gradient
        parameters = scale * scaled
        value, gradient = objective(parameters)
        value = (value - settings.l2 / 2 * float(parameters @ parameters)) / observations
        gradient = (gradient - settings.l2 * parameters) / observations
        largest_gradient = float(np.abs(gradient / uses).max())
        return -value, -scale * gradient

    with stage("fitting") as advance:

        def after_step(_scaled: Floats) -> None:
            """Report an L-BFGS iteration as progress, and stop once the gradient is small."""
            advance(label=f"fitting: gradient {largest_gradient:.0e} of {settings.tolerance:.0e}")
            if largest_gradient <= settings.tolerance:
                raise StopIteration

        options = {"maxiter": settings.max_iterations, "maxfun": 20 * settings.max_iterations}
        options |= {"maxcor": _REMEMBERED_STEPS, "ftol": 0, "gtol": 0}
        found = optimize.minimize(
            loss, start / scale, jac=True, method="L-BFGS-B", callback=after_step, options=options
        )
    loss(found.x)
    return scale * found.x, int(found.nit), largest_gradient
