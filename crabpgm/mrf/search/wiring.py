"""A factor graph in the form that the search's kernels take."""

from typing import NamedTuple

from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats, Ints


class Wiring(NamedTuple):
    """See `FactorGraph` for all but `table_at`, where each factor's table begins in `logs`."""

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


def wire(graph: FactorGraph) -> Wiring:
    return Wiring(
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
