"""Defines the results of a simulation, and the gains of one method over another."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crabpgm.errors import InputError
from crabpgm.planning.plan import Plan
from crabpgm.planning.schedules import Schedule
from crabpgm.radio.network import Network
from crabpgm.simulation.method_specs import default_pairs
from crabpgm.simulation.settings import SimulationSettings
from crabpgm.support.arrays import Floats
from crabpgm.version import __version__

MetricValues = Mapping[str, float | None]
"""A method's metrics are held by name. None marks a metric that does not apply to the method."""


def relative_gains(
    metrics: MetricValues,
    baseline: MetricValues,
    by_gnb: ArrayLike | None,
    baseline_by_gnb: ArrayLike | None,
) -> dict[str, float | None]:
    """Return a method's gains over a baseline as fractions, in total and gNB by gNB.

    `by_gnb` and `baseline_by_gnb` hold the data that each gNB delivered, if known. A gain is None
    where the baseline's value is zero. docs/simulation.md defines each gain.
    """

    def ratio(name: str) -> float | None:
        ours, theirs = metrics.get(name), baseline.get(name)
        return ours / theirs - 1 if ours is not None and theirs else None

    found = {
        "data_gain": ratio("data_gbit"),
        "coverage_gain": (metrics.get("coverage") or 0) - (baseline.get("coverage") or 0),
        "median_rate_gain": ratio("median_rate_mbps"),
        "p5_rate_gain": ratio("p5_rate_mbps"),
    }
    if by_gnb is None or baseline_by_gnb is None:
        return found
    data, base = np.asarray(by_gnb, np.float64), np.asarray(baseline_by_gnb, np.float64)
    gain = data[base > 0] / base[base > 0] - 1
    # A gNB that only the method uses has no finite gain, but counts among those that gain.
    every = np.append(gain, np.full(np.count_nonzero((base == 0) & (data > 0)), np.inf))
    shares = {
        "gnbs_gaining": every > 0,
        "gnbs_gaining_half": every >= 0.5,
        "gnbs_doubling": every >= 1,
    }
    return found | {
        "mean_gnb_gain": float(gain.mean()) if len(gain) else None,
        "median_gnb_gain": float(np.median(gain)) if len(gain) else None,
        **{name: float(flags.mean()) if len(flags) else None for name, flags in shares.items()},
    }


SUMMARY_FORMAT = 1

Table = Mapping[str, np.ndarray[Any, Any]]
"""A table maps names to columns of equal length, as `pandas.DataFrame` takes them."""

TIMINGS = ("planning_s", "longest_planning_s")
"""These metrics are measured times, and so the only ones that a seed does not determine."""


class Period(NamedTuple):
    """This is one row of a method's table of decision periods.

    The fields that describe message passing are None for a method that does none.
    """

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
    """This is the most that any one gNB sent, if the method counts bytes by gNB."""
    beams_changed: int | None = None
    """This counts the beams that came on the air in the period. It is None for a schedule."""
    handovers: int = 0


@dataclass(frozen=True, kw_only=True, repr=False)
class MethodResult:
    """This result holds one method's metrics, tables and plans, which docs/simulation.md lists."""

    metrics: MetricValues
    vehicles: Table
    gnbs: Table
    beams: Table
    zones: Table
    periods: Table
    covered_per_beam: Floats
    """Entry n is the time, summed over beams, for which a beam covered n vehicles."""
    served_per_beam: Floats
    """Entry n is the time, summed over beams, for which a beam served n vehicles."""
    plans: tuple[Plan | Schedule, ...]
    """These are the periods' plans or schedules, in order, unless `on_plan` took them."""

    def __repr__(self) -> str:
        data_gbit, coverage = self.metrics["data_gbit"], self.metrics["coverage"]
        return f"<MethodResult: {data_gbit:.1f} Gbit, coverage {coverage:.3f}>"


@dataclass(frozen=True, kw_only=True, repr=False)
class Simulation:
    """A simulation holds the results of `simulate`, which `save_simulation` writes.

    Attributes:
        methods: each method's result by name, with its `metrics`, its `plans`, and its tables
            `vehicles`, `gnbs`, `beams`, `zones` and `periods`.
        settings: the settings of the run, with the channel, the start and the duration filled in.
        network: the network, on the channel that was simulated.
        trace_path: the file of the trace, if it had one.
        vehicles: how many vehicles were ever on the road.
        in_range: the share of vehicle time spent in range of a gNB, which no coverage can exceed.
        map_square_m: the side of the map squares in each method's `zones` table.
    """

    methods: Mapping[str, MethodResult]
    settings: SimulationSettings
    network: Network
    trace_path: str | None
    vehicles: int
    in_range: float
    map_square_m: float

    def __repr__(self) -> str:
        return f"<Simulation of {self.settings.duration_s:g} s: {dict(self.methods)}>"

    def to_dict(self) -> dict[str, Any]:
        """Return the settings, metrics and gains as they are written to summary.json."""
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
                "buildings": network.buildings.count,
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
        """Whether each method needs one process to see the whole network, or None if not known."""
        return {each.name: each.method.central for each in self.settings.specs}

    def comparisons(self) -> list[tuple[str, str]]:
        """Return the (method, baseline) pairs that the report shows.

        They set the user's own planners against the other methods. Where that gives none, every
        method is set against `per-user`; or else `coordinated` and each CRAB method against the
        others; or else the first method against the rest.
        """
        return default_pairs(self.settings.specs)

    def gains(self, method: str, baseline: str) -> dict[str, float | None]:
        """Return the gains of one method over another, in total and gNB by gNB.

        Args:
            method: a key of `methods`.
            baseline: the key of the method to compare it with.

        Returns:
            Fractions, such as `data_gain`, `mean_gnb_gain` and `gnbs_gaining_half`, as listed in
            docs/simulation.md. One is None where the baseline delivered nothing.

        Raises:
            InputError: the simulation has no such method.

        Examples:
            >>> from crabpgm import generate_city, generate_traffic, simulate
            >>> city, traffic = generate_city(size=3), generate_traffic(1, size=3)
            >>> simulation = simulate(city, traffic, methods="cawbm,dbscan", step_s=0.5)
            >>> simulation.gains("cawbm", "cawbm")["mean_gnb_gain"]
            0.0
        """
        for name in {method, baseline} - self.methods.keys():
            raise InputError(f"no method {name!r} was simulated, only {', '.join(self.methods)}")
        ours, theirs = self.methods[method], self.methods[baseline]
        return relative_gains(
            ours.metrics, theirs.metrics, ours.gnbs["data_gbit"], theirs.gnbs["data_gbit"]
        )
