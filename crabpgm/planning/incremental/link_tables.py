"""This module lays out everything that stays fixed during a search as arrays for the kernels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from crabpgm.radio.antenna import array_gain, off_axis
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.links import Links, group_starts, unit_vectors
from crabpgm.radio.rates import CQI_SINR, spectral_efficiency
from crabpgm.radio.reception import apply_receive_array
from crabpgm.radio.scorer import Scorer
from crabpgm.radio.settings import RadioSettings
from crabpgm.support.arrays import Floats, Ints, Singles
from crabpgm.support.jit.decorators import kernel
from crabpgm.support.jit.float32x16 import LANES
from crabpgm.support.memory import require_memory
from crabpgm.support.threads import in_parallel

# Rows of `LinkTables.rays` and `.paths`: a gain, and the cosine and sine of the departure. In three
# dimensions, paths also have those of its elevation.
GAIN, COS, SIN, RISE_COS, RISE_SIN = range(5)
# Columns of `LinkTables.links`. `BEST_BEAM` is the narrowest beam along the strongest path.
GNB, ZONE, ENTRY, COUPLING, BEST_BEAM, FIRST_PATH, PATHS, FIRST_RX_GAIN = range(8)
# Columns of `LinkTables.zones`.
FIRST_ENTRY, ENTRIES, VEHICLES, SCENARIO = range(4)
# Columns of `LinkTables.beams`.
BEAM_COS, BEAM_SIN, BEAM_HALF_SIN, BEAM_ELEMENTS, BEAM_DIRECTION_DEG, BEAM_WIDTH_DEG = range(6)
BEAM_TILT_COS, BEAM_TILT_SIN = 6, 7
# Columns of `LinkTables.cqi_terms`, and of a server's beam sums.
SERVED, RATES, LOG_RATES = range(3)

_SHANNON_STEPS = 10 ** (np.r_[-60:-10:5, -10:60:1, 60:122:2] / 10)
"""Under Shannon rates, these SINR steps stand in for the CQI thresholds: 1 dB apart in the middle.
"""


class LinkTables(NamedTuple):
    """The links, beams and rate tables of a network, as the search kernels read them.

    Links are sorted by gNB and then by bearing, and each gNB's run is padded to whole SIMD vectors.
    Each zone lists its links as entries, sorted by gNB. Every scenario has its own copy of each
    zone.
    """

    gnb_start: Ints
    """The first link of each gNB, followed by the total number of links."""
    rays: Singles
    """`GAIN` is the SNR from an isotropic gNB at full power, at a vehicle that faces it.
    For a link with several paths it is the most that they could add up to."""
    links: Ints
    zones: Ints
    entry_link: Ints
    """The link of each entry."""
    coupling: Singles
    """The receive gains between links, relative to the peak, in one row. From a link's `COUPLING`
    on,

    it holds the gain towards each of the zone's entries of a vehicle that faces the link (0 for the
    link's own entry).
    """
    gnb_path_start: Ints
    paths: Singles
    """A link has `PATHS` columns, from its `FIRST_PATH`. Empty for a simple network."""
    rx_gains: Singles
    """From a link's `FIRST_RX_GAIN` on, its paths' SNRs after the vehicle's array.

    There is one run for each entry that the vehicle may face. Coherent paths have complex
    amplitudes instead, in two rows.
    """
    beams: Floats
    panels: Floats
    """Cosine and sine of each gNB's panels, padded with NaN."""
    thresholds: Singles
    """The lowest SINR of each CQI index, in one row that is padded with infinities."""
    cqi_terms: Floats
    """By CQI index, what a vehicle alone on its beam gets: 1 if served, Gb/s, and ln(Mb/s)."""
    logs: Floats
    """The natural logarithms of the small whole numbers."""
    is_simple: bool
    """Whether the network is planar, with one path per link and one server per zone."""
    servers: int
    fairness: float
    scenarios: int
    rf_chains: int
    directions: int
    per_tilt: int
    element_budget: int


class SimpleTables(LinkTables):
    """The tables of a simple network, for which kernels compile without the multipath code."""

    __slots__ = ()
    CONSTANT_FIELDS = ("is_simple", True), ("servers", 1)


def build_link_tables(
    scenarios: Sequence[Scorer], fairness: float, *, simplify: bool = False
) -> LinkTables:
    """Build the search's tables for one network in one or more scenarios.

    With `simplify`, the tables keep only each link's strongest path, untilted beams and one server.
    They then have no coupling, and cannot back a `SearchState`.
    """
    # List the links of all scenarios to zones with vehicles, by gNB and then by bearing.
    network, codebook = scenarios[0].network, scenarios[0].codebook
    radio, gnbs, each = network.radio, len(network.gnb_ids), len(network.zone_ids)
    every = _concatenate_links([at.links for at in scenarios])
    gnb = np.concatenate([at.links.gnb for at in scenarios])
    zone = np.concatenate([at.links.zone + index * each for index, at in enumerate(scenarios)])
    vehicles = np.tile(network.vehicles, len(scenarios))
    kept = np.flatnonzero(vehicles[zone])
    bearing_deg = np.degrees(np.arctan2(*every.departure[::-1, every.path_start[kept]])) % 360
    order = np.argsort(gnb[kept] * 512.0 + bearing_deg, kind="stable")
    kept, bearing_deg = kept[order], bearing_deg[order]
    gnb, zone, start = gnb[kept], zone[kept], group_starts(gnb[kept], gnbs)
    paths = every.take_separately(kept, start)
    strongest, boost = paths.path_start[:-1], radio.power_over_noise * radio.vehicle_array**2
    gain = np.minimum(np.abs(paths.amplitude) ** 2 * boost, MAX_SNR)
    is_simple = simplify or (len(gain) == len(gnb) and not radio.spatial and radio.comp_gnbs == 1)

    # Pad each gNB's run of links to whole SIMD vectors.
    gnb_start = np.append(0, np.cumsum(-(-np.diff(start) // LANES) * LANES))
    link = np.arange(len(gnb)) + (gnb_start - start)[gnb]
    rays = np.zeros((3, gnb_start[-1]), np.float32)
    rays[GAIN, link] = gain[strongest] if is_simple else _peak_gains(paths, gain)
    rays[COS:, link] = paths.departure[:, strongest]

    # List the links again by zone, as entries, and compute the receive gains between them.
    by_zone = np.argsort(zone, kind="stable")
    zone_start = group_starts(zone[by_zone], len(vehicles))
    entries = np.diff(zone_start)
    row_start = np.append(0, np.cumsum(entries[zone[by_zone]] * (not simplify)))
    require_memory(
        4.0 * row_start[-1],
        "the coupling between gNBs that reach the same zones",
        "lower radio.range_m, or group the vehicles into zones",
    )
    coupling = np.zeros((1, row_start[-1] + LANES), np.float32)
    arrival = np.take(paths.arrival, strongest[by_zone], axis=1)
    given = zone_start, row_start, arrival, float(radio.vehicle_array), coupling[0]
    if not simplify:
        in_parallel(_fill_coupling, *given, most=int(row_start[-1]) // 200_000)

    # Index each link, and for a network that is not simple, each of its paths.
    links = np.full((gnb_start[-1], FIRST_RX_GAIN + 1), -1, np.int64)
    links[link, GNB], links[link, ZONE] = gnb, zone
    links[link, BEST_BEAM] = np.rint(bearing_deg / codebook.step_deg) % codebook.directions
    links[link[by_zone], ENTRY] = np.arange(len(link))
    links[link[by_zone], COUPLING] = row_start[:-1]
    path_table = rx_gains = np.zeros((0, 0), np.float32)
    if not is_simple:
        path_table, facing = _path_table(paths, gain), paths.facing(by_zone)
        rx_gains, first = _rx_gain_table(paths, radio, facing, zone_start[zone], entries[zone])
        links[link, FIRST_PATH], links[link, PATHS] = strongest, np.diff(paths.path_start)
        links[link, FIRST_RX_GAIN] = first
        links[link, BEST_BEAM] += codebook.per_tilt * codebook.nearest_tilt(
            paths.departure_elevation_deg(strongest)
        )
    scenario, panels = np.repeat(np.arange(len(scenarios)), each), np.radians(codebook.panels_deg)
    thresholds, cqi_terms = _cqi_tables(scenarios[0])
    return (SimpleTables if is_simple else LinkTables)(
        gnb_start=gnb_start.astype(np.int64),
        rays=rays,
        links=links,
        zones=np.column_stack([zone_start[:-1], entries, vehicles, scenario]).astype(np.int64),
        entry_link=link[by_zone],
        coupling=coupling,
        gnb_path_start=paths.path_start[start],
        paths=path_table,
        rx_gains=rx_gains,
        beams=_beam_table(codebook, codebook.per_tilt if simplify else codebook.size),
        panels=np.stack([np.cos(panels), np.sin(panels)], axis=-1),
        thresholds=thresholds,
        cqi_terms=cqi_terms,
        logs=np.log(np.maximum(np.arange(512), 1)),
        is_simple=is_simple,
        servers=1 if simplify else radio.comp_gnbs,
        fairness=float(fairness),
        scenarios=len(scenarios),
        rf_chains=codebook.rf_chains,
        directions=codebook.directions,
        per_tilt=codebook.per_tilt,
        element_budget=codebook.element_budget,
    )


def _peak_gains(links: Links, gain: Floats) -> Floats:
    """Return each link's SNR if all its paths were on the axes of both arrays, and in phase."""
    owner, power = np.repeat(links.zone, np.diff(links.path_start)), 1 + links.coherent
    return np.bincount(owner, gain ** (1 / power), len(links.zone)).astype(np.float64) ** power


def _beam_table(codebook: Codebook, count: int) -> Floats:
    """Return `LinkTables.beams`: the direction, width and tilt of the first `count` beams."""
    require_memory(200.0 * count, f"{count:,} beams", "offer fewer directions or elevations")
    tilt, width, direction = codebook.split(np.arange(count))
    direction_deg, width_deg = codebook.directions_deg[direction], codebook.widths_deg[width]
    angle, half_sin = np.radians(direction_deg), np.sin(np.radians(width_deg / 2))
    horizontal = np.cos(angle), np.sin(angle), half_sin, codebook.elements[width]
    rise = unit_vectors(np.radians(codebook.elevations_deg))[:, tilt]
    return np.column_stack([*horizontal, direction_deg, width_deg, *rise])


def _cqi_tables(scorer: Scorer) -> tuple[Singles, Floats]:
    """Return `LinkTables.thresholds` and `LinkTables.cqi_terms` for the network's rate rule."""
    radio = scorer.network.radio
    lowest = CQI_SINR if radio.rate == "cqi" else np.append(0, _SHANNON_STEPS)
    rate_bps = radio.bandwidth_hz * spectral_efficiency(lowest * 1.12, radio.rate)
    log_rate = np.log(np.where(rate_bps > 0, rate_bps / 1e6, 1))
    thresholds = np.append(lowest, np.full(LANES, np.inf)).astype(np.float32)
    return thresholds[None, :], np.column_stack([rate_bps > 0, rate_bps / 1e9, log_rate])


@kernel
def _fill_coupling(
    part: int,
    parts: int,
    zone_start: Ints,
    row_start: Ints,
    arrival: Floats,
    elements: float,
    coupling: Singles,
) -> None:
    """Fill `LinkTables.coupling` for one thread's share of the zones."""
    zones = len(zone_start) - 1
    for zone in range(zones * part // parts, zones * (part + 1) // parts):
        first, last = zone_start[zone], zone_start[zone + 1]
        cos, sin = arrival[0, first:last], arrival[1, first:last]
        for faced in range(last - first):
            row = coupling[row_start[first + faced] :]
            facing_cos, facing_sin = cos[faced], sin[faced]
            for other in range(len(cos)):
                across, ahead = off_axis(facing_cos, facing_sin, cos[other], sin[other])
                row[other] = max(array_gain(elements, across, ahead) / elements**2, 1e-15)
            row[faced] = 0.0


MAX_SNR = 1e24
"""Higher SNRs are clipped to this value, so that their products fit in single precision."""


def _concatenate_links(parts: Sequence[Links]) -> Links:
    """Concatenate the paths of several `Links`. The result's `gnb_start` and `zone` are
    not valid.
    """
    names = ("amplitude", "departure", "arrival", "departure_elevation", "arrival_elevation")
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts], axis=-1) for name in names
    }
    counts = np.concatenate([[0], *(np.diff(part.path_start) for part in parts)])
    return parts[0]._replace(path_start=np.cumsum(counts, dtype=np.int64), **columns)


def _path_table(links: Links, gain: Floats) -> Singles:
    """Return `LinkTables.paths`: each path's SNR and direction of departure, padded for SIMD."""
    rows = np.vstack([gain, links.departure, *[links.departure_elevation] * links.spatial])
    return np.pad(rows.astype(np.float32), ((0, 0), (0, LANES)))


def _rx_gain_table(
    links: Links, radio: RadioSettings, facing: Floats, first: Ints, count: Ints
) -> tuple[Singles, Ints]:
    """Return `LinkTables.rx_gains`, and the column at which each link's part of it starts.

    For link l, the vehicle points in turn as rows `first[l]` to `first[l] + count[l]` of `facing`.
    """
    start = np.append(0, np.cumsum(count * np.diff(links.path_start)))
    require_memory(
        4.0 * (1 + links.coherent) * start[-1],
        "every path, as heard from each gNB that a vehicle may face,",
        "lower radio.range_m, or use fewer paths",
    )
    size = np.abs(links.amplitude) * np.sqrt(radio.power_over_noise)
    cut = np.minimum(1, np.sqrt(MAX_SNR) / radio.vehicle_array / np.maximum(size, 1e-300))
    alone = links._replace(
        gnb_start=np.arange(len(first) + 1),
        zone=np.zeros(len(first), np.int64),
        amplitude=links.amplitude * np.sqrt(radio.power_over_noise) * cut,
    )
    rows = np.zeros((1 + links.coherent, start[-1] + LANES), np.float32)
    given = alone, float(radio.vehicle_array), facing, first, count, start
    in_parallel(_fill_rx_gains, *given, rows, most=int(count.sum()) // 4096)
    return rows, start[:-1]


@kernel
def _fill_rx_gains(
    part: int,
    parts: int,
    links: Links,
    elements: float,
    facing: Floats,
    first: Ints,
    count: Ints,
    start: Ints,
    rows: Singles,
) -> None:
    """Fill `LinkTables.rx_gains` for one thread's share of the links."""
    for link in range(len(first) * part // parts, len(first) * (part + 1) // parts):
        at = start[link]
        for entry in range(first[link], first[link] + count[link]):
            gains = apply_receive_array(links, link, facing[entry : entry + 1], elements)
            for path in range(gains.shape[1]):
                for row in range(len(rows)):
                    rows[row, at + path] = gains[row, path]
            at += gains.shape[1]
