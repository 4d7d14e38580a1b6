"""A plan: each gNB's beams, what they are worth, and how they were found."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from crabpgm.radio.beams import Beam, Configuration
from crabpgm.radio.rates import Metrics
from crabpgm.support.arrays import Ints

PLAN_FORMAT = 2
"""The newest. A plan with no tilted beam is written as format 1."""

BYTES_PER_VALUE = 8
"""For messages that are not encoded. The paper gives no encoding, so no header is counted."""

_SENT_BY_GNBS = ("bytes_sent", "busiest_gnb", "busiest_messages", "busiest_bytes")

Marginal = tuple[tuple[float, Configuration], ...]
"""One gNB's configurations, each after its probability, likeliest first."""


@dataclass(frozen=True, kw_only=True)
class Inference:
    """How belief propagation went. Counts are totals over every run that the plan took."""

    converged: bool
    iterations: int
    pruned_edges: tuple[tuple[str, str], ...] = ()
    edges: tuple[tuple[str, str], ...] = ()
    """The interaction graph, pruned edges included."""
    rounds: int = 1
    messages_sent: int = 0
    values_sent: int = 0
    bytes_sent: int = 0
    """All that gNBs sent to each other. It is 0 for a central method."""
    busiest_gnb: str | None = None
    """The gNB that sent the most bytes."""
    busiest_messages: int = 0
    busiest_bytes: int = 0

    def to_dict(self) -> dict[str, Any]:
        lists = {name: list(map(list, getattr(self, name))) for name in ("pruned_edges", "edges")}
        unset = [name for name in _SENT_BY_GNBS if not getattr(self, name)]
        return {name: value for name, value in (vars(self) | lists).items() if name not in unset}


def traffic(names: Sequence[str], sent: Ints) -> dict[str, Any]:
    """The counts of an `Inference`, from a row for each gNB: its messages, values and bytes."""
    messages, values, sizes = sent.T.tolist()
    counts = {"messages_sent": sum(messages), "values_sent": sum(values), "bytes_sent": sum(sizes)}
    if most := max(sizes, default=0):
        gnb = sizes.index(most)
        counts.update(busiest_gnb=names[gnb], busiest_messages=messages[gnb], busiest_bytes=most)
    return counts


@dataclass(frozen=True, kw_only=True, repr=False)
class Plan:
    """The beams of each gNB, by id. A gNB that is left out is silent."""

    beams: Mapping[str, Configuration]
    method: str | None = None
    metrics: Metrics | None = None
    marginals: Mapping[str, Marginal] = field(default_factory=dict)
    inference: Inference | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The options that the method ran with."""
    crs: str | None = None
    """The network's projection, where it was given in latitude and longitude."""

    def __repr__(self) -> str:
        beams = sum(map(len, self.beams.values()))
        return f"<Plan by {self.method}: {beams} beams on {len(self.beams)} gNBs, {self.metrics}>"

    def to_dict(self) -> dict[str, Any]:
        """The plan.json object."""
        document = {
            "format": PLAN_FORMAT if is_tilted(self) else 1,
            "method": self.method,
            "settings": dict(self.settings) or None,
            "crs": self.crs,
            "directions_from": self.crs and "grid east (+x) of crs, counter-clockwise",
            "gnbs": [self._gnb_dict(name) for name in self.beams],
            "metrics": self.metrics and self.metrics.to_dict(),
            "inference": self.inference and self.inference.to_dict(),
        }
        return {key: value for key, value in document.items() if value is not None}

    def _gnb_dict(self, name: str) -> dict[str, Any]:
        entry: dict[str, Any] = {"id": name, "beams": _beam_dicts(self.beams[name])}
        if name in self.marginals:
            entry["marginals"] = [
                {"probability": probability, "beams": _beam_dicts(configuration)}
                for probability, configuration in self.marginals[name]
            ]
        return entry


def _beam_dicts(configuration: Configuration) -> list[dict[str, float]]:
    return [
        {name: _tidy(angle) for name, angle in Beam._make(beam)._asdict().items()}
        for beam in configuration
    ]


def is_tilted(plan: Plan) -> bool:
    """Whether any beam of the plan, or of its marginals, is off the horizon."""
    states = (state for marginal in plan.marginals.values() for _, state in marginal)
    beams = itertools.chain(*plan.beams.values(), *states)
    return any(Beam._make(beam).elevation_deg for beam in beams)


def _tidy(degrees: float) -> float:
    return int(degrees) if float(degrees).is_integer() else degrees
