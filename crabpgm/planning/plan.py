"""The `Plan` type: each gNB's held beams, their metrics, and how they were found."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from crabpgm.radio.beam import Beam, Configuration
from crabpgm.radio.rates import Metrics, vehicle_rates
from crabpgm.support.arrays import Ints
from crabpgm.support.notebook import html_table

PLAN_FORMAT = 2
"""The newest plan file format. A plan with no tilted beam is written as format 1."""

BYTES_PER_VALUE = 8
"""The size of one value in a message of `crab`. Its paper gives no encoding, nor any header."""

_SENT_BY_GNBS = ("bytes_sent", "busiest_gnb", "busiest_messages", "busiest_bytes")

Marginal = tuple[tuple[float, Configuration], ...]
"""One gNB's configurations, each after its probability, likeliest first."""


@dataclass(frozen=True, kw_only=True)
class InferenceReport:
    """The convergence and the message counts of belief propagation, over all of a plan's runs."""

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
        """Return the report as JSON data, without the gNBs' traffic if none was sent."""
        lists = {name: list(map(list, getattr(self, name))) for name in ("pruned_edges", "edges")}
        unset = [name for name in _SENT_BY_GNBS if not getattr(self, name)]
        return {name: value for name, value in (vars(self) | lists).items() if name not in unset}


def message_counts(names: Sequence[str], sent: Ints) -> dict[str, Any]:
    """Return an `InferenceReport`'s counts, from each gNB's row of messages, values and bytes."""
    messages, values, sizes = sent.T.tolist()
    counts = {"messages_sent": sum(messages), "values_sent": sum(values), "bytes_sent": sum(sizes)}
    if most := max(sizes, default=0):
        gnb = sizes.index(most)
        counts.update(busiest_gnb=names[gnb], busiest_messages=messages[gnb], busiest_bytes=most)
    return counts


@dataclass(frozen=True, kw_only=True, repr=False)
class Plan:
    """The beams that each gNB holds for a decision period. Get one from `solve` or `load_plan`.

    Attributes:
        beams: each gNB's beams, by id. A gNB that is left out is silent.
        method: the name of the method that made it.
        metrics: what it delivers on the network that it was made for.
        marginals: from belief propagation, each gNB's configurations with their probabilities.
        inference: whether belief propagation converged, and how many messages it took.
        settings: the options that the method ran with.
        crs: the network's projection, where it was given in latitude and longitude.
        network_settings: the radio and channel settings of that network.

    Examples:
        >>> Plan(beams={"g0": (Beam(90, 5), Beam(180, 10))})
        <Plan: 2 beams on 1 gNBs>
    """

    beams: Mapping[str, Configuration]
    method: str | None = None
    metrics: Metrics | None = None
    marginals: Mapping[str, Marginal] = field(default_factory=dict)
    inference: InferenceReport | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    crs: str | None = None
    network_settings: Mapping[str, Any] | None = None

    def _counts(self) -> dict[str, int]:
        """Return how many beams and listed gNBs there are."""
        return {"beams": sum(map(len, self.beams.values())), "gNBs": len(self.beams)}

    def __repr__(self) -> str:
        size = "{beams} beams on {gNBs} gNBs".format(**self._counts())
        return describe_result("Plan", self.method, size, self.metrics)

    def _repr_html_(self) -> str:
        return result_table("Plan", self.method, self._counts(), self.metrics)

    def to_dict(self) -> dict[str, Any]:
        """Return the plan as the JSON object of a plan file."""
        document = {
            "format": PLAN_FORMAT if is_tilted(self) else 1,
            "method": self.method,
            "settings": dict(self.settings) or None,
            "network_settings": self.network_settings and dict(self.network_settings),
            "crs": self.crs,
            "directions_from": self.crs and "grid east (+x) of crs, counter-clockwise",
            "gnbs": [self._gnb_dict(name) for name in self.beams],
            "metrics": self.metrics and self.metrics.to_dict(),
            "vehicle_rates": (self.metrics and vehicle_rates(self.metrics)) or None,
            "inference": self.inference and self.inference.to_dict(),
        }
        return {key: value for key, value in document.items() if value is not None}

    def _gnb_dict(self, name: str) -> dict[str, Any]:
        """Return one gNB's entry in a plan file: its id, its beams and any marginals."""
        entry: dict[str, Any] = {"id": name, "beams": _beam_dicts(self.beams[name])}
        if name in self.marginals:
            entry["marginals"] = [
                {"probability": probability, "beams": _beam_dicts(configuration)}
                for probability, configuration in self.marginals[name]
            ]
        return entry


def describe_result(kind: str, method: str | None, size: str, metrics: Metrics | None) -> str:
    """Return the one-line `repr` of a plan or a schedule, with its metrics rounded.

    `kind` is "Plan" or "Schedule", and `size` a phrase such as "8 beams on 2 gNBs".
    """
    text = f"{kind} by {method}: {size}" if method else f"{kind}: {size}"
    if metrics:
        text += f"; {metrics.total_rate_gbps:,.2f} Gb/s, coverage {metrics.coverage:.1%}"
        text += f", utility {metrics.utility:,.2f}"
    return f"<{text}>"


def result_table(
    kind: str, method: str | None, counts: Mapping[str, int], metrics: Metrics | None
) -> str:
    """Return the HTML table with which a plan or a schedule shows in a notebook.

    `kind` is the title, "Plan" or "Schedule", and `counts` gives a row for each size to show.
    """
    rows = [(name, f"{count:,}") for name, count in counts.items()]
    rows += metrics._table_rows() if metrics else []
    return html_table(f"{kind} by {method}" if method else kind, rows)


def _beam_dicts(configuration: Configuration) -> list[dict[str, float]]:
    """Return one gNB's beams as the JSON objects of a plan file."""
    objects = []
    for given in configuration:
        beam = _as_beam(given)
        angles = {"direction_deg": _int_if_whole(beam[0]), "width_deg": _int_if_whole(beam[1])}
        if beam.elevation_deg:
            angles["elevation_deg"] = _int_if_whole(beam.elevation_deg)
        objects.append(angles)
    return objects


def _as_beam(beam: Sequence[float]) -> Beam:
    """Return a `Beam` as it is, or make one of the plain tuple that a user put in a plan."""
    return beam if isinstance(beam, Beam) else Beam._make(beam)


def is_tilted(plan: Plan) -> bool:
    """Return whether any beam of the plan, or of its marginals, has a non-zero elevation."""
    states = (state for marginal in plan.marginals.values() for _, state in marginal)
    beams = itertools.chain(*plan.beams.values(), *states)
    return any(_as_beam(beam).elevation_deg for beam in beams)


def _int_if_whole(degrees: float) -> float:
    return int(degrees) if float(degrees).is_integer() else degrees
