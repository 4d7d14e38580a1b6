"""A model as factors of any arity in flat arrays, with no auxiliary nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crabpgm.mrf.model.factors import stored_once
from crabpgm.mrf.model.field import MarkovField, factors_of, flat_form
from crabpgm.mrf.model.flat import FlatModel, starts
from crabpgm.mrf.model.tables import Tables
from crabpgm.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class FactorGraph:
    """log p(x) = log_constant + Σ_v log_unary[v, x_v] + Σ_f table_f[x_scope(f)] − log Z.

    Variables, factors and tables go by number. A factor has two or more variables, and several
    may have the same ones. No array is written to.
    """

    state_start: Ints
    """Variable `v` owns `state_start[v]:state_start[v + 1]` of `log_unary`."""
    log_unary: Floats
    scope_start: Ints
    """Factor `f` is on `scope_variables[scope_start[f]:scope_start[f + 1]]`."""
    scope_variables: Ints
    table_of: Ints
    """Each factor's table. Factors of one shape may share one."""
    table_start: Ints
    """Table `t` is `logs[table_start[t]:table_start[t + 1]]`, its last variable fastest."""
    logs: Floats
    log_constant: float = 0.0

    @property
    def variable_count(self) -> int:
        return len(self.state_start) - 1

    @property
    def factor_count(self) -> int:
        return len(self.table_of)

    @cached_property
    def sizes(self) -> Ints:
        """The number of states of each variable."""
        return np.diff(self.state_start)

    @cached_property
    def slot_factor(self) -> Ints:
        """The factor of each slot, which is a position in `scope_variables`."""
        return np.repeat(np.arange(self.factor_count), np.diff(self.scope_start))

    @cached_property
    def slot_stride(self) -> Ints:
        """How far apart the states of each slot's variable lie in its factor's table."""
        strides = np.ones(len(self.scope_variables), np.int64)
        first, slot = self.scope_start[:-1], self.scope_start[1:] - 1
        while len(slot):
            strides[slot - 1] = strides[slot] * self.sizes[self.scope_variables[slot]]
            more = slot - 1 > first
            first, slot = first[more], slot[more] - 1
        return strides

    @cached_property
    def incidence(self) -> tuple[Ints, Ints]:
        """`(start, slots)`: variable `v` stands in the slots `slots[start[v]:start[v + 1]]`."""
        degrees = np.bincount(self.scope_variables, minlength=self.variable_count)
        return starts(degrees), np.argsort(self.scope_variables, kind="stable")

    def scope(self, factor: int) -> Ints:
        return self.scope_variables[self.scope_start[factor] : self.scope_start[factor + 1]]

    def table(self, factor: int) -> Floats:
        """A view of a factor's logs, with an axis for each variable of its scope."""
        table = self.table_of[factor]
        logs = self.logs[self.table_start[table] : self.table_start[table + 1]]
        return logs.reshape(self.sizes[self.scope(factor)])

    def score(self, states: Ints) -> float:
        """The log of the unnormalised probability of a state for each variable."""
        total = self.log_constant + self.log_unary[self.state_start[:-1] + states].sum()
        if self.factor_count:
            steps = states[self.scope_variables] * self.slot_stride
            entries = np.add.reduceat(steps, self.scope_start[:-1])
            total += self.logs[self.table_start[self.table_of] + entries].sum()
        return float(total)


def graph_form(mrf: MarkovField) -> tuple[FlatModel, FactorGraph]:
    """The model as it stands: a flat model that is good for its names alone, and its factors."""
    if not isinstance(mrf, MarkovField) or mrf._named is None:
        flat = flat_form(mrf)
        scope_start, ends = 2 * np.arange(len(flat.edges) + 1), flat.edges.ravel()
        tables = flat.table_of, flat.tables.start, flat.tables.logs
        return flat, FactorGraph(flat.state_start, flat.log_unary, scope_start, ends, *tables)
    states = mrf._named.states
    nodes = {variable: node for node, variable in enumerate(states)}
    state_start = starts([len(labels) for labels in states.values()])
    log_unary, log_constant, larger = np.zeros(state_start[-1]), 0.0, []
    for factor in factors_of(mrf):
        if len(factor.scope) > 1:
            larger.append(factor)
        elif factor.scope:
            first = state_start[nodes[factor.scope[0]]]
            log_unary[first : first + len(factor.logs)] = factor.logs
        else:
            log_constant = float(factor.logs)
    no_edges = np.empty((0, 2), np.int64), Tables(starts([]), np.empty(0)), np.empty(0, np.int64)
    names = FlatModel(list(states), list(states.values()), state_start, log_unary, *no_edges)
    return names, FactorGraph(
        state_start,
        log_unary,
        starts([len(factor.scope) for factor in larger]),
        np.array([nodes[variable] for factor in larger for variable in factor.scope], np.int64),
        *stored_once([factor.logs for factor in larger]),
        log_constant,
    )
