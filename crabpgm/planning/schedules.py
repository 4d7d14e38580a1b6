"""The `Schedule` type, and the rules that make a schedule feasible on a network."""

import functools
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeGuard

import numpy as np

from crabpgm.errors import InfeasiblePlanError, InputError
from crabpgm.planning.options import MAX_SLOTS
from crabpgm.planning.plan import describe_result, result_table
from crabpgm.radio.codebook import Codebook, unknown_gnb_hint
from crabpgm.radio.network import Network
from crabpgm.radio.rates import Metrics, vehicle_rates
from crabpgm.radio.scorer import IDLE
from crabpgm.support.arrays import Ints
from crabpgm.support.memory import require_memory

SCHEDULE_FORMAT = 3
"""The format of schedule files: the first that has them, so older releases ask for an upgrade."""

Slot = Mapping[str, Sequence[str]]
"""The ids of the zones that each gNB serves in one slot, by gNB id."""

_BYTES_PER_ENTRY = 100
"""What one entry of a slot table costs while it is scored."""


class _ParsedSlots(tuple[Slot, ...]):
    """Slots known to be dicts of tuples of ids, which a `Schedule` need not parse again."""


@dataclass(frozen=True, repr=False)
class Schedule:
    """A repeating cycle of equal time slots, in each of which every gNB serves a few zones.

    Each served zone has a beam of its own, which tracks it, so a schedule names no directions.
    Get one from `schedule` or `load_schedule`, or write it yourself.

    Attributes:
        slots: for each slot, the ids of the zones served, by gNB id. A gNB left out is silent.
        method: the name of the method that made it.
        metrics: what it delivers on the network that it was made for.
        settings: the options that the method ran with.
        network_settings: the radio and channel settings of that network.

    Raises:
        InputError: `slots` is empty, or is not a list of such mappings.

    Examples:
        >>> cycle = Schedule([{"g0": ["bus", "taxi"]}, {"g0": ["bus"], "g1": ["van"]}])
        >>> cycle.attachment
        {'bus': 'g0', 'taxi': 'g0', 'van': 'g1'}
    """

    slots: Sequence[Slot]
    _: KW_ONLY
    method: str | None = None
    metrics: Metrics | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    network_settings: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "slots", _parse_slots(self.slots))

    @functools.cached_property
    def attachment(self) -> dict[str, str]:
        """The id of the gNB that serves each scheduled zone, by zone id."""
        return {zone: gnb for slot in self.slots for gnb, zones in slot.items() for zone in zones}

    def to_dict(self) -> dict[str, Any]:
        """Return the schedule as the JSON object of a schedule file."""
        document = {
            "format": SCHEDULE_FORMAT,
            "method": self.method,
            "settings": dict(self.settings) or None,
            "network_settings": self.network_settings and dict(self.network_settings),
            "slots": [{gnb: list(zones) for gnb, zones in slot.items()} for slot in self.slots],
            "metrics": self.metrics and self.metrics.to_dict(),
            "vehicle_rates": (self.metrics and vehicle_rates(self.metrics)) or None,
        }
        return {key: value for key, value in document.items() if value is not None}

    def _counts(self) -> dict[str, int]:
        """Return how many slots, scheduled zones and serving gNBs there are."""
        gnbs = set(self.attachment.values())
        return {"slots": len(self.slots), "zones": len(self.attachment), "gNBs": len(gnbs)}

    def __repr__(self) -> str:
        size = "{slots} slots for {zones} zones on {gNBs} gNBs".format(**self._counts())
        return describe_result("Schedule", self.method, size, self.metrics)

    def _repr_html_(self) -> str:
        return result_table("Schedule", self.method, self._counts(), self.metrics)


def holds_slots(given: object, network: Network) -> bool:
    """Return whether a value is a `Schedule`, its list of slots, or its JSON object."""
    if isinstance(given, Mapping):
        return "slots" in given and "slots" not in network.gnb_ids
    if isinstance(given, list | tuple):
        return bool(given) and all(isinstance(slot, Mapping) for slot in given)
    return isinstance(given, Schedule)


def as_schedule(given: Any) -> Schedule:
    """Return a `Schedule`, given one, its list of slots, or its JSON object."""
    if isinstance(given, Schedule):
        return given
    return Schedule(given["slots"] if isinstance(given, Mapping) else given)


def encode_schedule(network: Network, schedule: Schedule) -> Ints:
    """Convert a schedule to a slot table, checking that it is feasible.

    A zone that the network does not have counts as having left, and its entries are `IDLE`.

    Raises:
        InfeasiblePlanError: names the slot, the gNB and the rule that it breaks.
        InputError: the network uses CoMP.
    """
    refuse_comp(network)
    gnb_index = {name: index for index, name in enumerate(network.gnb_ids)}
    zone_index = {name: index for index, name in enumerate(network.zone_ids)}
    table = idle_table(network, len(schedule.slots))
    _, gnbs, rf_chains = table.shape
    entries: list[int] = []
    served: list[str] = []
    first_served: dict[str, tuple[str, int]] = {}
    for number, slot in enumerate(schedule.slots):
        for gnb, zones in slot.items():
            if gnb not in gnb_index:
                hint = unknown_gnb_hint(gnb, gnb_index)
                raise InfeasiblePlanError(f"slot {number}: gNB {gnb!r} is not in the network{hint}")
            violation = _beam_count_violation(network, len(zones), rf_chains)
            if violation := violation or _zone_violation(gnb, zones, number, first_served):
                raise InfeasiblePlanError(f"slot {number}, gNB {gnb!r}: {violation}")
            first = (number * gnbs + gnb_index[gnb]) * rf_chains
            entries += range(first, first + len(zones))
            served += zones
    table.flat[entries] = [zone_index.get(zone, IDLE) for zone in served]
    return table


def decode_schedule(network: Network, table: Ints) -> Schedule:
    """Convert a slot table to a `Schedule`, leaving out the gNBs that are silent in a slot."""
    busy = table != IDLE
    served = [network.zone_ids[zone] for zone in table[busy].tolist()]
    counts = busy.sum(axis=2)
    ends = counts.cumsum().reshape(counts.shape)
    slots = (
        {
            gnb: tuple(served[end - count : end])
            for gnb, count, end in zip(network.gnb_ids, slot_counts, slot_ends, strict=True)
            if count
        }
        for slot_counts, slot_ends in zip(counts.tolist(), ends.tolist(), strict=True)
    )
    return Schedule(_ParsedSlots(slots))


def idle_table(network: Network, slots: int) -> Ints:
    """Return a slot table of so many slots, in which no gNB serves anyone."""
    shape = slots, len(network.gnb_ids), Codebook(network).beams_per_slot
    what = f"a schedule of {slots:,} slots for {shape[1]:,} gNBs"
    require_memory(_BYTES_PER_ENTRY * float(np.prod(shape)), what, "use fewer slots")
    return np.full(shape, IDLE, np.int64)


def resized_cycle(table: Ints, slots: int) -> Ints:
    """Return a slot table of so many slots, made by repeating the cycle or by cutting it short."""
    return table[np.arange(slots) % len(table)]


def absent_zones(network: Network, schedule: Schedule) -> list[str]:
    """Return the ids of the scheduled zones that the network does not have."""
    present = set(network.zone_ids)
    return [zone for zone in schedule.attachment if zone not in present]


def refuse_comp(network: Network) -> None:
    """Raise `InputError` if the network lets several gNBs serve one zone together."""
    if network.radio.comp_gnbs > 1:
        raise InputError(
            f"schedules do not support CoMP: radio.comp_gnbs is {network.radio.comp_gnbs}, and a "
            "schedule serves each zone from one gNB; set comp_gnbs to 1"
        )


def _beam_count_violation(network: Network, beams: int, beams_per_slot: int) -> str | None:
    """Describe why a gNB cannot emit so many tracking beams at once, or return None if it can."""
    radio = network.radio
    if beams > radio.max_beams:
        return f"serves {beams} zones, and max_beams is {radio.max_beams}"
    if beams > beams_per_slot:
        return (
            f"serves {beams} zones, and its antenna elements can form only {beams_per_slot} of the "
            f"narrowest beams at once (gnb_array is {radio.gnb_array})"
        )
    return None


def _zone_violation(
    gnb: str, zones: Sequence[str], slot: int, first_served: dict[str, tuple[str, int]]
) -> str | None:
    """Describe why a gNB may not serve these zones in a slot, or return None if it may.

    `first_served` maps each zone seen so far to its gNB and its first slot, and is updated.
    """
    for zone in zones:
        attached, since = first_served.setdefault(zone, (gnb, slot))
        if attached != gnb:
            return (
                f"zone {zone!r} is served by gNB {attached!r} in slot {since}, and a zone may have "
                "only one gNB in the whole cycle"
            )
        if zones.count(zone) > 1:
            return f"zone {zone!r} is listed twice, and may be served only once in a slot"
    return None


def _parse_slots(given: object) -> tuple[Slot, ...]:
    """Return a user's slots as a tuple of dicts of tuples, or raise `InputError`."""
    if isinstance(given, _ParsedSlots):
        return given
    if not _is_list(given) or not (slots := list(given)):
        raise InputError(f"slots must be a list of one or more slots, not {reprlib.repr(given)}")
    if len(slots) > MAX_SLOTS:
        raise InputError(f"there are {len(slots):,} slots, and the limit is {MAX_SLOTS:,}")
    parsed = []
    for number, slot in enumerate(slots):
        if not isinstance(slot, Mapping):
            raise InputError(
                f'slot {number} must map gNB ids to lists of zone ids, as in {{"g0": ["v1"]}}, '
                f"not {reprlib.repr(slot)}"
            )
        parsed.append({gnb: _parse_zones(zones, number, gnb) for gnb, zones in slot.items()})
    return _ParsedSlots(parsed)


def _parse_zones(given: object, slot: int, gnb: str) -> tuple[str, ...]:
    """Return the zones that one gNB serves in one slot as a tuple of ids, or raise `InputError`."""
    if _is_list(given):
        zones = tuple(given.tolist() if isinstance(given, np.ndarray) else given)
        if all(isinstance(zone, str | int) for zone in zones):
            return zones
    raise InputError(
        f"slot {slot}, gNB {gnb!r}: the zones must be a list of ids, not {reprlib.repr(given)}"
    )


def _is_list(value: object) -> TypeGuard[Iterable[Any]]:
    """Return whether a value can be read as a list of items, which text and mappings cannot."""
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
