"""A factor graph as a tuple of arrays, which is the form that the MAP search's kernels take."""

from typing import NamedTuple

from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats, Ints


class FactorArrays(NamedTuple):
    """The arrays of a `FactorGraph`, and `table_at`, where each factor's table begins in `logs`.

    The kernels call a position in `variables` an *axis*: one variable of one factor's table.
    """

    state_start: Ints
    log_unary: Floats
    scope_start: Ints
    variables: Ints
    axis_factor: Ints
    stride: Ints
    incident_start: Ints
    incident: Ints
    table_at: Ints
    logs: Floats


def factor_arrays(graph: FactorGraph) -> FactorArrays:
    """Collect the arrays of a factor graph, and its incidence lists, for a kernel."""
    return FactorArrays(
        graph.state_start,
        graph.log_unary,
        graph.scope_start,
        graph.scope_variables,
        graph.axis_factor,
        graph.axis_stride,
        *graph.incidence,
        graph.table_start[graph.table_of],
        graph.logs,
    )
