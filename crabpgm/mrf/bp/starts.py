"""Initial messages other than uniform ones, as logarithms."""

import numpy as np

from crabpgm.errors import ModelError
from crabpgm.mrf.bp.engine import Run
from crabpgm.mrf.model.flat import FlatModel
from crabpgm.support.arrays import Floats

# A zero in a message is permanent, but new evidence or potentials may allow that state again.
_REVIVED_LOG = -1000.0


def random_messages(run: Run, generator: np.random.Generator) -> Floats:
    """The paper's start: values drawn uniformly from (0, 1], normalised."""
    values = 1.0 - generator.random(run.value_count)
    bounds = run.wiring.message_start
    if run.value_count:
        combine = np.maximum if run.settings.mode == "max" else np.add
        values /= np.repeat(combine.reduceat(values, bounds[:-1]), np.diff(bounds))
    return np.log(values)


def earlier_messages(run: Run, earlier: Run) -> Floats:
    """The messages that an earlier run ended with, and flat ones on edges that it lacked."""
    if np.array_equal(earlier.wiring.edges, run.wiring.edges):
        messages = earlier.messages
    else:
        messages = np.zeros(run.value_count)
        messages[_values_shared(run, earlier)] = earlier.messages[_values_shared(earlier, run)]
    return np.where(messages > -np.inf, messages, _REVIVED_LOG)


def require_same_graph(flat: FlatModel, earlier: FlatModel) -> None:
    """Refuse a warm start from a model whose messages are laid out differently."""
    if not (
        np.array_equal(flat.sizes, earlier.sizes) and np.array_equal(flat.edges, earlier.edges)
    ):
        raise ModelError(
            "warm_start must come from a model with the same variables, states and edges, "
            "added in the same order"
        )


def _values_shared(run: Run, other: Run) -> np.ndarray:
    """Which of a run's message values lie on edges that another run has too."""
    shared = np.isin(run.wiring.edges, other.wiring.edges)
    return np.repeat(shared, np.diff(run.wiring.message_start[::2]))
