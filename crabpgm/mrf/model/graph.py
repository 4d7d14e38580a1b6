"""The factor graph: a model with factors of any arity in flat arrays, and no auxiliary nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crabpgm.mrf.model.flat import concatenated_ranges, start_offsets
from crabpgm.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class FactorGraph:
    """A model as flat arrays, which every method except belief propagation works on.

    log p(x) = log_constant + Σ_v log_unary[v, x_v] + Σ_f table_f[x_scope(f)] − log Z.

    Variables, factors and tables go by number. A factor has two or more variables, and several may
    have the same ones. An *axis* is one variable of one factor, numbered by its position in
    `scope_variables`. No array is written to.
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
    def axis_factor(self) -> Ints:
        """The factor that each axis, or position in `scope_variables`, belongs to."""
        return np.repeat(np.arange(self.factor_count), np.diff(self.scope_start))

    @cached_property
    def axis_stride(self) -> Ints:
        """For each axis, the distance in its factor's table between consecutive states."""
        strides = np.ones(len(self.scope_variables), np.int64)
        first, position = self.scope_start[:-1], self.scope_start[1:] - 1
        while len(position):
            strides[position - 1] = strides[position] * self.sizes[self.scope_variables[position]]
            more = position - 1 > first
            first, position = first[more], position[more] - 1
        return strides

    @cached_property
    def incidence(self) -> tuple[Ints, Ints]:
        """`(start, axes)`, where variable `v` is at the axes `axes[start[v]:start[v + 1]]`."""
        degrees = np.bincount(self.scope_variables, minlength=self.variable_count)
        return start_offsets(degrees), np.argsort(self.scope_variables, kind="stable")

    def scope(self, factor: int) -> Ints:
        """Return the variables of a factor, in the order of its table's axes."""
        return self.scope_variables[self.scope_start[factor] : self.scope_start[factor + 1]]

    def state_positions(self, variables: Ints) -> Ints:
        """Return where the states of some variables lie in `log_unary`, one after another."""
        return concatenated_ranges(self.state_start[variables], self.sizes[variables])

    def table(self, factor: int) -> Floats:
        """Return a view of a factor's log table, with an axis for each variable of its scope."""
        table = self.table_of[factor]
        logs = self.logs[self.table_start[table] : self.table_start[table + 1]]
        return logs.reshape(self.sizes[self.scope(factor)])

    def score(self, states: Ints) -> float:
        """Return the log of the unnormalised probability of a joint state."""
        total = self.log_constant + self.log_unary[self.state_start[:-1] + states].sum()
        if self.factor_count:
            steps = states[self.scope_variables] * self.axis_stride
            entries = np.add.reduceat(steps, self.scope_start[:-1])
            total += self.logs[self.table_start[self.table_of] + entries].sum()
        return float(total)
