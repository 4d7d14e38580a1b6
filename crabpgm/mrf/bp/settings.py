"""The checked settings of a run of belief propagation."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

from crabpgm.errors import InputError
from crabpgm.mrf.model.checks import to_python_scalar

Mode = Literal["sum", "max"]
Schedule = Literal["parallel", "sequential", "residual"]
Protocol = Literal["standard", "paper"]
Callback = Callable[[int, float], object]

DEFAULT_ITERATIONS = {"standard": 1000, "paper": 50}
DEFAULT_TOLERANCE = {"standard": 1e-8, "paper": 1e-5}

_CHOICES = {"mode": get_args(Mode), "schedule": get_args(Schedule), "protocol": get_args(Protocol)}


@dataclass(frozen=True)
class BPSettings:
    """The validated settings of a run. `belief_propagation` documents each of them."""

    mode: Mode
    schedule: Schedule
    protocol: Protocol
    damping: float
    max_iterations: int
    tolerance: float
    callback: Callback | None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, to_python_scalar(value))
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            require(isinstance(value, str) and value in choices, name, _either(choices), value)
        require(_within(self.damping, 0, 1), "damping", "at least 0 and below 1", self.damping)
        require(_within(self.tolerance, 0, math.inf), "tolerance", "0 or more", self.tolerance)
        iterations = self.max_iterations
        whole = isinstance(iterations, numbers.Integral) and iterations >= 1
        require(whole, "max_iterations", "a whole number, 1 or more", iterations)
        usable = self.callback is None or callable(self.callback)
        require(usable, "callback", "a function of the iteration and its residual", self.callback)
        in_step = self.protocol != "paper" or self.schedule == "parallel"
        require(in_step, "schedule", "'parallel' under the paper's protocol", self.schedule)


def require(holds: bool, name: str, expected: str, value: object) -> None:
    """Raise an `InputError` that says what setting `name` must be, unless `holds` is true."""
    if not holds:
        raise InputError(f"{name} must be {expected}, not {value!r}")


def _within(value: object, low: float, high: float) -> bool:
    """Return whether a value is a real number in the interval [low, high)."""
    return isinstance(value, numbers.Real) and low <= float(value) < high


def _either(choices: tuple[str, ...]) -> str:
    """Join quoted choices for a message, as in "'a', 'b' or 'c'"."""
    return ", ".join(map(repr, choices[:-1])) + f" or {choices[-1]!r}"
