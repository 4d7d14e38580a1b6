"""What a simulation found."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from crabpgm.errors import InputError
from crabpgm.planning.plan import Plan
from crabpgm.radio.network import Network
from crabpgm.simulation.comparison import Scores, gains
from crabpgm.simulation.entrants import pair_up
from crabpgm.simulation.settings import Settings
from crabpgm.support.arrays import Floats
from crabpgm.version import __version__

SUMMARY_FORMAT = 1

Table = Mapping[str, np.ndarray[Any, Any]]
"""Columns of equal length, by name, as `pandas.DataFrame` takes them."""

TIMINGS = ("planning_s", "longest_planning_s")
"""The only metrics that a seed does not settle."""


class Period(NamedTuple):
    """One decision period of one method. None marks what needs belief propagation."""

    period: int
    time_s: float
    planning_s: float
    data_gbit: float = 0.0
    coverage: float = 0.0
    converged: bool | None = None
    iterations: int | None = None
    mean_degree: float | None = None
    pruned_edges: int | None = None
    messages: int = 0
    message_bytes: int = 0
    busiest_gnb_bytes: int | None = None
    """The most that one gNB sent, where the method counts by gNB."""


@dataclass(frozen=True, kw_only=True, repr=False)
class MethodResult:
    """How one method did. docs/simulation.md lists the metrics and the columns."""

    metrics: Scores
    vehicles: Table
    gnbs: Table
    beams: Table
    zones: Table
    periods: Table
    covered_per_beam: Floats
    """Entry n is the time, summed over beams, for which a beam covered n vehicles."""
    served_per_beam: Floats
    plans: tuple[Plan, ...]
    """Each period's plan, unless `on_plan` took them."""

    def __repr__(self) -> str:
        data_gbit, coverage = self.metrics["data_gbit"], self.metrics["coverage"]
        return f"<MethodResult: {data_gbit:.1f} Gbit, coverage {coverage:.3f}>"


@dataclass(frozen=True, kw_only=True, repr=False)
class Simulation:
    """The outcome of `simulate`. `settings` has the channel, start and duration filled in."""

    methods: Mapping[str, MethodResult]
    settings: Settings
    network: Network
    trace_path: str | None
    vehicles: int
    in_range: float
    """The share of vehicle time spent in range of a gNB, which no coverage can exceed."""
    map_square_m: float
    """The side of the squares in each method's `zones`."""

    def __repr__(self) -> str:
        return f"<Simulation of {self.settings.duration_s:g} s: {dict(self.methods)}>"

    def to_dict(self) -> dict[str, Any]:
        """The summary.json object."""
        network = self.network
        return {
            "format": SUMMARY_FORMAT,
            "version": __version__,
            "seed": self.settings.seed,
            "duration_s": self.settings.duration_s,
            "settings": self.settings.recorded(),
            "scenario": {
                "network": next(iter(network.sources), None),
                "trace": self.trace_path,
                "gnbs": len(network.gnb_ids),
                "buildings": len(network.buildings),
                "vehicles": self.vehicles,
                "in_range": self.in_range,
                "map_square_m": self.map_square_m,
                "channel": network.channel.model_dump(mode="json"),
                "radio": network.radio.model_dump(mode="json"),
            },
            "methods": {name: dict(result.metrics) for name, result in self.methods.items()},
            "central": self.central,
            "gains": [
                {"method": method, "baseline": baseline, **self.gains(method, baseline)}
                for method, baseline in self.comparisons()
            ],
        }

    @property
    def central(self) -> dict[str, bool | None]:
        """For each method, whether one process must see the whole network. None if not known."""
        return {each.name: each.method.central for each in self.settings.entrants}

    def comparisons(self) -> list[tuple[str, str]]:
        """The (method, baseline) pairs that the report shows.

        They set the user's own planners against the other methods. Where that gives none, each
        CRAB method against the others; failing that, the first method against the rest.
        """
        return pair_up(self.settings.entrants)

    def gains(self, method: str, baseline: str) -> dict[str, float | None]:
        """What one method gains on another, in all and gNB by gNB.

        >>> from crabpgm import generate_city, generate_traffic, simulate
        >>> city, traffic = generate_city(size=3), generate_traffic(1, size=3)
        >>> simulation = simulate(city, traffic, methods="cawbm,dbscan", step_s=0.5)
        >>> simulation.gains("cawbm", "cawbm")["mean_gnb_gain"]
        0.0

        Args:
            method: a key of `methods`.
            baseline: another.

        Returns:
            Fractions, such as `data_gain`, `mean_gnb_gain` and `gnbs_gaining_half`, as listed in
            docs/simulation.md. One is None where the baseline delivered nothing.

        Raises:
            InputError: the simulation has no such method.
        """
        for name in {method, baseline} - self.methods.keys():
            raise InputError(f"no method {name!r} was simulated, only {', '.join(self.methods)}")
        ours, theirs = self.methods[method], self.methods[baseline]
        return gains(ours.metrics, theirs.metrics, ours.gnbs["data_gbit"], theirs.gnbs["data_gbit"])
