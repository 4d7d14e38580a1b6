"""The mappings, DataFrames and short printed forms through which results hand out their answers."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from itertools import islice
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np

from crabpgm.mrf.model.flat import VariableIndex
from crabpgm.support.arrays import Floats

if TYPE_CHECKING:
    import pandas

Key = TypeVar("Key")

_VARIABLES_SHOWN, _STATES_SHOWN = 8, 6


class LazyMapping(Mapping[Key, Floats]):
    """A mapping whose arrays are made on access. It prints its first 20 items like a dict."""

    def __repr__(self) -> str:
        shown = (f"{key!r}: {self[key]!r}" for key in self)
        return "{" + brief_list(shown, len(self), 20) + "}"

    def __array__(self, *arguments: Any, **options: Any) -> NoReturn:
        """Raise `TypeError`, since NumPy and pandas would silently convert the keys alone."""
        raise TypeError(
            "marginals are a mapping from names to arrays, and not a table; "
            "use result.to_frame() for a DataFrame, or dict(...) for a plain dictionary"
        )


class Marginals(LazyMapping[Hashable]):
    """Maps each variable to its probabilities, which are slices of the last axis of one array."""

    def __init__(self, names: VariableIndex, probabilities: Floats) -> None:
        self._names, self._probabilities = names, probabilities

    def __getitem__(self, variable: Hashable) -> Floats:
        node = self._names.find(variable)
        if node is None:
            raise KeyError(variable)
        return self._probabilities[..., self._names.span(node)].copy()

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._names.variables)

    def __len__(self) -> int:
        return len(self._names.variables)


def marginals_frame(names: VariableIndex, probabilities: Floats) -> "pandas.DataFrame":
    """Return marginals as a DataFrame with the columns `variable`, `state` and `probability`.

    `probabilities` holds the marginals of the variables in `names`, end to end.
    """
    import pandas

    variables, states = names.state_labels()
    values = probabilities[: len(states)]
    return pandas.DataFrame({"variable": variables, "state": states, "probability": values})


def assignment_frame(assignment: Mapping[Any, Hashable]) -> "pandas.DataFrame":
    """Return a joint state as a DataFrame with the columns `variable` and `state`."""
    import pandas

    return pandas.DataFrame({"variable": list(assignment), "state": list(assignment.values())})


def brief_marginals(names: VariableIndex, probabilities: Floats) -> str:
    """Format the first few variables' marginals, each on a new line.

    A variable with many states shows only its most probable ones.
    """
    text = ""
    for node, variable in enumerate(islice(names.variables, _VARIABLES_SHOWN)):
        labels, row = names.states[node], probabilities[names.span(node)]
        likeliest = np.sort(np.argsort(-row, kind="stable")[:_STATES_SHOWN]).tolist()
        shown = (f"{labels[state]}: {row[state]:.4g}" for state in likeliest)
        text += f"\n  {variable} ~ {brief_list(shown, len(labels), _STATES_SHOWN)}"
    hidden = len(names.variables) - _VARIABLES_SHOWN
    return text + (f"\n  ... and {hidden:,} more" if hidden > 0 else "")


def brief_assignment(names: VariableIndex, state_indices: Iterable[int]) -> str:
    """Format the first few variables of a joint state, on a new line."""
    chosen = zip(names.variables, names.states, state_indices, strict=False)
    shown = (f"{variable} = {labels[index]}" for variable, labels, index in chosen)
    return "\n  " + brief_list(shown, len(names.variables), _VARIABLES_SHOWN)


def brief_log(log: float) -> str:
    """Format a logarithm to six digits, showing the rounding error around log 1 as 0."""
    return f"{log:.6g}" if not abs(log) < 1e-13 else "0"


def brief_list(items: Iterable[str], count: int, most: int) -> str:
    """Join the first `most` of `count` items with commas, and end with "..." if there are more."""
    return ", ".join([*islice(items, most)] + ["..."] * (count > most))
