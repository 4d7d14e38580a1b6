"""The door for planning methods, ours and a user's alike."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from crabpgm.planning.plan import Plan
from crabpgm.radio.network import Network
from crabpgm.radio.rates import DEFAULT_FAIRNESS
from crabpgm.radio.scorer import Scorer
from crabpgm.support.clock import now_s


@dataclass(frozen=True, kw_only=True)
class Context:
    """What a planner is told besides the network. It may use as little of this as it likes.

    >>> Context(seed=3).fairness
    0.1

    Attributes:
        seed: for any random choice. In a simulation, each period has its own.
        fairness: the weight of the vehicles' log rates in the utility.
        time_limit_s: how long the caller means to wait, or None. Nothing enforces it.
        horizon_s: how long the plan will be in force, while the vehicles keep moving.
        position_error_m: the standard deviation of the positions along each axis.
        previous: the plan to start from: in a simulation, this planner's last. Or None.
    """

    seed: int = 0
    fairness: float = DEFAULT_FAIRNESS
    time_limit_s: float | None = None
    horizon_s: float = 0.0
    position_error_m: float = 0.0
    previous: Plan | None = None
    _began_s: float = field(default_factory=now_s, repr=False, compare=False)
    _scorer: Scorer | None = field(default=None, repr=False, compare=False)
    """The caller's, so that the links are found once."""


@runtime_checkable
class Planner(Protocol):
    """Any function of a network and a `Context` that returns beams by gNB id, or a `Plan`.

    A gNB that is left out is silent. Further arguments of the function are its options, which
    `solve` and `simulate` pass by keyword.

    >>> from crabpgm import Beam, generate_city, solve
    >>> def eastward(network, context, width=15):
    ...     return {gnb: [Beam(0, width)] for gnb in network.gnb_ids}
    >>> plan = solve(generate_city(size=3), eastward, width=10)
    >>> plan.method, plan.beams["g0"][0].width_deg
    ('eastward', 10.0)
    """

    def __call__(
        self, network: Network, context: Context, /
    ) -> Plan | Mapping[str, Iterable[Sequence[float]]]: ...
