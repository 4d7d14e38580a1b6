"""Everything about a network that stays fixed during a search, laid out for the kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crabpgm.radio.antenna import array_amplitude, off_axis
from crabpgm.radio.links import starts_of
from crabpgm.radio.rates import CQI_SINR, spectral_efficiency
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Floats, Ints, Singles
from crabpgm.support.compiled import kernel
from crabpgm.support.memory import require_memory
from crabpgm.support.simd.float32 import LANES

# Rows of `LinkTables.rays`.
GAIN, COS, SIN = range(3)
# Columns of `LinkTables.links`.
GNB, ZONE, ENTRY, COUPLING, DIRECTION = range(5)
# Columns of `LinkTables.zones`.
FIRST_ENTRY, ENTRIES, VEHICLES, INSTANT = range(4)
# Columns of `LinkTables.beams`.
BEAM_COS, BEAM_SIN, BEAM_HALF_SIN, BEAM_ELEMENTS, BEAM_DIRECTION_DEG, BEAM_WIDTH_DEG = range(6)

_CROWDING = 1.0
"""Tuned on generated cities."""

_SHANNON_STEPS = 10 ** (np.r_[-60:-10:5, -10:60:1, 60:122:2] / 10)
"""The search climbs Shannon's curve in steps: of 1 dB in the middle, wider at the ends."""


class LinkTables(NamedTuple):
    """Links are sorted by gNB and then by bearing. Each gNB's run is padded to whole vectors.

    A zone lists its links as *entries*, sorted by gNB. With several instants, each has its own
    copy of every zone, and the utility is the mean over the instants.
    """

    gnb_start: Ints
    rays: Singles
    """`GAIN` is the SNR from an isotropic gNB at full power, at a vehicle that faces it."""
    links: Ints
    zones: Ints
    entry_link: Ints
    coupling: Singles
    """One row. From a link's `COUPLING` on: how a vehicle facing it hears the zone's entries.
    It is 0 for the link's own entry, and for no other."""
    beams: Floats
    panels: Floats
    """Cosine and sine of each gNB's panels, padded with NaN."""
    thresholds: Singles
    """One row: the lowest SINR of each level of efficiency, then infinities."""
    earnings: Floats
    """Per level, for a vehicle alone on its beam: 1 if served, Gb/s, and ln(Mb/s)."""
    logs: Floats
    """ln n, for small n."""
    crowding: float
    """Noise that a zone is charged for each other gNB whose main lobe holds it; 0 without CoMP."""
    fairness: float
    instants: int
    slots: int
    directions: int
    element_budget: int


def build_link_tables(instants: Sequence[Scorer], fairness: float) -> LinkTables:
    """Lay out one network, as it stands at one or more instants."""
    network, codebook = instants[0].network, instants[0].codebook
    gnbs, zone_count = len(network.gnb_ids), len(network.zone_ids) * len(instants)
    gnb, zone, gain, departure, arrival = _strongest_paths(instants)
    bearing_deg = np.degrees(np.arctan2(departure[1], departure[0])) % 360

    counts = np.bincount(gnb, minlength=gnbs)
    gnb_start = np.append(0, np.cumsum(-(-counts // LANES) * LANES))
    link = np.empty(len(gnb), np.int64)
    link[np.argsort(gnb * 512.0 + bearing_deg, kind="stable")] = np.arange(len(gnb))
    link += (gnb_start - np.append(0, np.cumsum(counts)))[gnb]
    rays = np.zeros((3, gnb_start[-1]), np.float32)
    rays[:, link] = np.vstack([gain, departure])

    by_zone = np.argsort(zone * gnbs + gnb)
    zone_start = starts_of(zone[by_zone], zone_count)
    entries = np.diff(zone_start)
    row_start = np.append(0, np.cumsum(entries[zone[by_zone]]))
    require_memory(
        4.0 * row_start[-1],
        "the coupling between gNBs that reach the same zones",
        "lower radio.range_m, or group the vehicles into zones",
    )
    coupling = np.zeros((1, row_start[-1] + LANES), np.float32)
    elements = float(network.radio.vehicle_array)
    _couple(zone_start, np.ascontiguousarray(arrival[:, by_zone]), elements, coupling[0])

    links = np.full((gnb_start[-1], 5), -1, np.int64)
    links[link, GNB], links[link, ZONE] = gnb, zone
    links[link, DIRECTION] = np.rint(bearing_deg / codebook.step_deg) % codebook.directions
    links[link[by_zone], ENTRY] = np.arange(len(link))
    links[link[by_zone], COUPLING] = row_start[:-1]
    vehicles = np.tile(network.vehicles, len(instants))
    instant = np.repeat(np.arange(len(instants)), len(network.zone_ids))
    panels = np.radians(codebook.panels_deg)
    thresholds, earnings = _levels(instants[0])
    return LinkTables(
        gnb_start=gnb_start.astype(np.int64),
        rays=rays,
        links=links,
        zones=np.column_stack([zone_start[:-1], entries, vehicles, instant]).astype(np.int64),
        entry_link=link[by_zone],
        coupling=coupling,
        beams=_beam_table(instants[0]),
        panels=np.stack([np.cos(panels), np.sin(panels)], axis=-1),
        thresholds=thresholds,
        earnings=earnings,
        logs=np.log(np.maximum(np.arange(512), 1)),
        crowding=_crowding(instants[0], zone, gain),
        fairness=float(fairness),
        instants=len(instants),
        slots=codebook.slots,
        directions=codebook.directions,
        element_budget=codebook.element_budget,
    )


def _strongest_paths(instants: Sequence[Scorer]) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """gNB, zone, gain, departure and arrival of every link to a zone that holds a vehicle."""
    parts = []
    for index, scorer in enumerate(instants):
        network, links = scorer.network, scorer.links
        kept = network.vehicles[links.zone] > 0
        path = links.path_start[:-1][kept]
        boost = network.radio.power_over_noise * network.radio.vehicle_array**2
        gain = np.minimum(np.abs(links.amplitude[path]) ** 2 * boost, 1e24)
        zone = links.zone[kept] + index * len(network.zone_ids)
        parts.append(
            (links.gnb[kept], zone, gain, links.departure[:, path], links.arrival[:, path])
        )
    gnb, zone, gain, departure, arrival = map(np.hstack, zip(*parts, strict=True))
    return gnb, zone, gain, departure, arrival


def _crowding(scorer: Scorer, zone: Ints, gain: Floats) -> float:
    """Under CoMP a vehicle takes time from every beam that holds it, which tallies cannot follow.

    Overlap mostly costs rate, so the search is steered away from it by a share of a typical signal.
    """
    if scorer.network.radio.comp_gnbs == 1 or not len(zone):
        return 0.0
    best = np.zeros(zone.max() + 1)
    np.maximum.at(best, zone, gain)
    peak = float(scorer.codebook.elements.max()) ** 2 / scorer.codebook.slots
    return _CROWDING * float(np.median(best[zone])) * peak


def _beam_table(scorer: Scorer) -> Floats:
    codebook = scorer.codebook
    width, direction = np.divmod(np.arange(codebook.size), codebook.directions)
    direction_deg, width_deg = codebook.directions_deg[direction], codebook.widths_deg[width]
    angle, half_sin = np.radians(direction_deg), np.sin(np.radians(width_deg / 2))
    return np.column_stack(
        [np.cos(angle), np.sin(angle), half_sin, codebook.elements[width], direction_deg, width_deg]
    )


def _levels(scorer: Scorer) -> tuple[Singles, Floats]:
    radio = scorer.network.radio
    lowest = CQI_SINR if radio.rate == "cqi" else np.append(0, _SHANNON_STEPS)
    rate_bps = radio.bandwidth_hz * spectral_efficiency(lowest * 1.12, radio.rate)
    log_rate = np.log(np.where(rate_bps > 0, rate_bps / 1e6, 1))
    thresholds = np.append(lowest, np.full(LANES, np.inf)).astype(np.float32)
    return thresholds[None, :], np.column_stack([rate_bps > 0, rate_bps / 1e9, log_rate])


@kernel
def _couple(zone_start: Ints, arrival: Floats, elements: float, coupling: Singles) -> None:
    position = 0
    for zone in range(len(zone_start) - 1):
        for faced in range(zone_start[zone], zone_start[zone + 1]):
            for heard in range(zone_start[zone], zone_start[zone + 1]):
                across, ahead = off_axis(
                    arrival[0, faced], arrival[1, faced], arrival[0, heard], arrival[1, heard]
                )
                gain = (array_amplitude(elements, across, ahead) / elements) ** 2
                coupling[position] = 0.0 if heard == faced else max(gain, 1e-15)
                position += 1
