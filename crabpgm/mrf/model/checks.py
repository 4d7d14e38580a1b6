"""Validates the states and potentials that a caller gives, and words the errors about them."""

import numbers
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crabpgm.errors import ImpossibleModelError, ModelError, TooLargeError
from crabpgm.support.arrays import Floats
from crabpgm.support.memory import require_memory
from crabpgm.support.spelling import closest_match

LARGEST_LOG = 1e250
"""Sums of log-potentials up to this size cannot overflow."""

_BYTES_PER_STATE = 48


def to_python_scalar(value: Any) -> Any:
    """Convert a NumPy scalar or 0-d array to a Python value, and return anything else as it is."""
    scalar = isinstance(value, np.generic | np.ndarray) and not value.ndim
    return value.item() if scalar else value


def to_python_name(name: Any) -> Any:
    """Convert a NumPy scalar that names a variable to the Python value that it equals.

    NumPy's dates and records are left alone, since they would not equal their converted form.
    """
    return (
        name
        if isinstance(name, np.datetime64 | np.timedelta64 | np.void)
        else to_python_scalar(name)
    )


def describe(scope: Sequence[object]) -> str:
    """Return the phrase by which messages name a scope, such as "edge ('a', 'b')"."""
    names = ", ".join(repr(to_python_scalar(name)) for name in scope)
    if not len(scope):
        return "the constant factor"
    if len(scope) == 1:
        return f"variable {names}"
    return f"edge ({names})" if len(scope) == 2 else f"factor ({names})"


def unknown_variable_error(place: str, variable: object, known: Iterable[Hashable]) -> ModelError:
    """Return the error for a variable that the model lacks, suggesting the closest name."""
    spelled = {str(name): name for name, _ in zip(known, range(10_000), strict=False)}
    close = closest_match(str(variable), spelled, cutoff=0.75)
    hint = f"; did you mean {spelled[close]!r}?" if close is not None else ""
    if not hint and spelled and list(spelled.values()) == list(range(len(spelled))):
        hint = "; the model's variables are numbered from 0"
    return ModelError(f"{place}: there is no {describe([variable])}{hint}")


def unknown_state_error(
    place: str, variable: object, label: object, labels: Sequence[Hashable]
) -> ModelError:
    """Return the error for a state label that a variable lacks, listing some valid labels."""
    some = ", ".join(map(repr, labels[:8])) + (", ..." if len(labels) > 8 else "")
    some = f"0 to {len(labels) - 1}" if isinstance(labels, range) else some
    return ModelError(
        f"{place}: {describe([variable])} has no state {to_python_scalar(label)!r}; "
        f"its states are {some}"
    )


def impossible_error(scope: Sequence[object], evidence: object) -> ImpossibleModelError:
    """Return the error for a variable or factor whose states all have probability zero."""
    cause = "the evidence is impossible" if evidence else "the model has no possible state"
    return ImpossibleModelError(f"{cause}: every state of {describe(scope)} has probability zero")


def position_in(labels: Sequence[Hashable], label: object) -> int | None:
    """Return the index of a label in a sequence of labels, or None if it is absent."""
    try:
        # A range finds a Python int at once, but searches for a NumPy one.
        return labels.index(to_python_scalar(label))
    except ValueError:
        return None


def checked_states(variable: Hashable, states: int | Iterable[Hashable]) -> Sequence[Hashable]:
    """Return a variable's validated state labels: those given, or 0, 1, ... up to a count."""
    place, states = describe([variable]), to_python_scalar(states)
    labels: Sequence[Hashable]
    if isinstance(states, numbers.Integral) and not isinstance(states, bool):
        require_memory(int(states) * _BYTES_PER_STATE, place, "give it fewer states")
        labels = range(int(states))
    elif isinstance(states, str | bytes | set | frozenset) or not isinstance(states, Iterable):
        raise ModelError(f"{place}: states must be a count or a list of labels, not {states!r}")
    else:
        labels = tuple(states.tolist() if isinstance(states, np.ndarray) else states)
        try:
            repeated = [label for label, count in Counter(labels).items() if count > 1]
        except TypeError:
            raise ModelError(f"{place}: state labels must be hashable") from None
        if repeated:
            raise ModelError(f"{place}: the state {repeated[0]!r} is listed twice")
    if not labels:
        raise ModelError(f"{place}: needs at least one state")
    return labels


def checked_logs(
    scope: Sequence[Hashable],
    shape: tuple[int, ...],
    potential: ArrayLike | None,
    log_potential: ArrayLike | None,
) -> Floats:
    """Return a factor's validated log-potentials as a new array, from potentials or their logs.

    Exactly one of the two must be given, with the expected `shape`, or `ModelError` is raised.
    """
    place = describe(scope)
    if (potential is None) == (log_potential is None):
        raise ModelError(f"{place}: give either potential or log_potential")
    values = as_floats(log_potential if potential is None else potential, f"{place}: the potential")
    if values.shape != shape:
        turned = "; rows are the first variable's states" if values.shape == shape[::-1] else ""
        raise ModelError(f"{place}: the potential has shape {values.shape}, not {shape}{turned}")
    if potential is None:
        check_logs(scope, values)
        return values.copy()
    if not (values.min() >= 0 and values.max() < np.inf):
        bad = values[~((values >= 0) & (values < np.inf))][0]
        hint = "; pass logarithms as log_potential" if bad < 0 else ""
        raise ModelError(f"{place}: a potential must be finite and not negative, not {bad}{hint}")
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(values))


def check_logs(scope: Sequence[Hashable], logs: Floats) -> None:
    """Raise `ModelError` if a factor's log-potentials hold NaN or exceed `LARGEST_LOG`.

    A log of -inf is a potential of zero, which is allowed.
    """
    largest = logs.max()
    if not largest <= LARGEST_LOG:
        raise ModelError(
            f"{describe(scope)}: a log-potential must be -inf or a number "
            f"up to {LARGEST_LOG:g}, not {largest}"
        )


def as_floats(values: Any, what: str) -> Floats:
    """Convert values to a float64 array, without copying one that already is, or raise.

    A broadcast view can have far more entries than memory holds, so its size is checked first.
    `what` names the values in the `ModelError`.
    """
    try:
        array = np.asarray(values)
        if array.dtype.kind in "biufO":
            require_memory(8.0 * array.size, what, "use smaller factors, or fewer edges or states")
            return array.astype(np.float64, copy=False)
    except TooLargeError:
        raise
    except (TypeError, ValueError, OverflowError):
        pass
    raise ModelError(f"{what} must be a rectangular array of real numbers")
