"""A model as variables and factors by name, which is the form that can be edited."""

import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from crabpgm.errors import CrabWarning
from crabpgm.mrf.model.checks import describe
from crabpgm.mrf.model.flat import FlatModel, starts
from crabpgm.mrf.model.tables import Tables
from crabpgm.support.arrays import Floats
from crabpgm.support.memory import require_memory

FLOAT_LOG_RANGE = 700.0
"""A float holds `exp(x)` in full for `|x|` up to this."""


class Factor(NamedTuple):
    """A table of log-potentials with one axis for each variable of its scope."""

    scope: tuple[Hashable, ...]
    logs: Floats

    def over(self, scope: Sequence[Hashable]) -> Floats:
        """The table with its axes in another order."""
        axes = {variable: axis for axis, variable in enumerate(self.scope)}
        return self.logs.transpose([axes[variable] for variable in scope])


class FactorSet:
    """At most one factor for each set of variables. Tables are replaced, never written to."""

    def __init__(self) -> None:
        self.states: dict[Hashable, Sequence[Hashable]] = {}
        self.factors: dict[frozenset[Hashable], Factor] = {}

    @classmethod
    def from_flat(cls, flat: FlatModel) -> Self:
        """The factors of a flat model that has no auxiliary nodes."""
        built = cls()
        built.states = dict(zip(flat.variables, flat.states, strict=True))
        for node, variable in enumerate(flat.variables):
            built.multiply(Factor((variable,), flat.log_unary[flat.span(node)]))
        for edge, scope in enumerate(flat.edge_names(slice(None))):
            built.multiply(Factor(scope, flat.log_table(edge)))
        return built

    def copy(self) -> Self:
        """A set that shares this one's tables."""
        twin = type(self)()
        twin.states, twin.factors = dict(self.states), dict(self.factors)
        return twin

    def multiply(self, factor: Factor) -> None:
        """Add a factor. One that is already on its variables keeps its place and axis order."""
        key = frozenset(factor.scope)
        if (old := self.factors.get(key)) is not None:
            factor = Factor(old.scope, np.asarray(old.logs + factor.over(old.scope)))
        self.factors[key] = factor

    def logs(self, scope: Sequence[Hashable]) -> Floats:
        """The table on some variables, which is all zeros if they have no factor."""
        factor = self.factors.get(frozenset(scope))
        return np.zeros(self.shape(scope)) if factor is None else factor.over(scope)

    def shape(self, scope: Sequence[Hashable]) -> tuple[int, ...]:
        """The numbers of states of some variables."""
        return tuple(len(self.states[variable]) for variable in scope)

    def flatten(self) -> FlatModel:
        """The same model as flat arrays, with an auxiliary node for each larger factor."""
        nodes = {variable: node for node, variable in enumerate(self.states)}
        unaries = [self.logs([variable]) for variable in self.states]
        pairs = [factor for factor in self.factors.values() if len(factor.scope) == 2]
        larger = [factor for factor in self.factors.values() if len(factor.scope) > 2]
        edges = [(nodes[row], nodes[column]) for (row, column), _ in pairs]
        tables = [factor.logs for factor in pairs]
        _require_room(larger)
        for factor in larger:
            edges += [(len(unaries), nodes[variable]) for variable in factor.scope]
            unary, *ties = _auxiliary(factor.logs)
            unaries.append(unary)
            tables += ties
        return FlatModel(
            variables=list(self.states),
            states=list(self.states.values()),
            state_start=starts([len(unary) for unary in unaries]),
            log_unary=_end_to_end(unaries),
            edges=np.array(edges, np.int64).reshape(-1, 2),
            tables=Tables(starts([table.size for table in tables]), _end_to_end(tables)),
            scopes=[factor.scope for factor in larger],
            log_constant=float(self.logs([])),
        )


def as_plain_numbers(factors: Iterable[Factor]) -> Iterator[Floats]:
    """Each table as potentials, for export. Warns if floats cannot hold them as they are."""
    changed, log_z_change = [], 0.0
    for scope, logs in factors:
        shift = 0.0
        if not fits_floats(logs):
            finite = logs[logs > -np.inf]
            shift = max((finite.max() + finite.min()) / 2, finite.max() - FLOAT_LOG_RANGE)
            changed.append(scope)
            log_z_change -= shift
        with np.errstate(under="ignore"):
            potentials = np.asarray(np.exp(logs - shift))
        yield potentials
    if changed:
        warnings.warn(
            f"{len(changed)} tables, the first on {describe(changed[0])}, lie outside the range of "
            f"floats and were rescaled: log Z changes by {log_z_change:.17g}, and an entry under "
            "1e-600 of its table's largest may become zero",
            CrabWarning,
            stacklevel=2,
        )


def fits_floats(logs: Floats) -> bool:
    """Whether the exponentials of some logs neither overflow nor underflow."""
    return bool(np.abs(logs[logs > -np.inf]).max(initial=0.0) <= FLOAT_LOG_RANGE)


def _auxiliary(logs: Floats) -> Iterator[Floats]:
    """A node whose states are a table's possible entries: its unary, then a tie to each axis."""
    entries = np.flatnonzero(logs > -np.inf) if logs.max() > -np.inf else np.zeros(1, np.int64)
    yield logs.ravel()[entries]
    for size, states in zip(logs.shape, np.unravel_index(entries, logs.shape), strict=True):
        yield np.where(states[:, None] == np.arange(size), 0.0, -np.inf)


def _require_room(larger: list[Factor]) -> None:
    """Each tie is held as logs and weights, and has a message each way."""
    if larger:
        entries = [np.count_nonzero(logs > -np.inf) * sum(logs.shape) for _, logs in larger]
        largest = describe(larger[int(np.argmax(entries))].scope)
        advice = f"split the largest, {largest}, into smaller ones"
        require_memory(32.0 * sum(entries), "the factors over three or more variables", advice)


def _end_to_end(arrays: list[Floats]) -> Floats:
    return np.concatenate(arrays, axis=None) if arrays else np.empty(0)
