"""This module lays out everything that stays fixed during a search as arrays for the kernels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from crabpgm.radio.antenna import array_gain, off_axis
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.links import Links, group_starts, unit_vectors
from crabpgm.radio.rates import cqi_table, spectral_efficiency
from crabpgm.radio.reception import receive_response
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
# Columns of `LinkTables.links`. `BEST_BEAM` is the narrowest beam along the strongest path. The
# last four describe the link's block, and only in a network that is not simple.
GNB, ZONE, ENTRY, COUPLING, BEST_BEAM, FIRST_PATH, PATH_COLUMNS, FIRST_RX_GAIN, FACINGS = range(9)
# Columns of `LinkTables.zones`.
FIRST_ENTRY, ENTRIES, VEHICLES, SCENARIO = range(4)
# Columns of `LinkTables.beams`.
BEAM_COS, BEAM_SIN, BEAM_HALF_SIN, BEAM_ELEMENTS, BEAM_DIRECTION_DEG, BEAM_WIDTH_DEG = range(6)
BEAM_TILT_COS, BEAM_TILT_SIN = 6, 7
# Columns of `LinkTables.cqi_terms` and `.weights`, and of a server's beam sums. A zone adds to the
# sums the product of its row of `weights` and the row of `cqi_terms` for its CQI index.
LOAD, RATES, LOG_RATES, LOG_WEIGHTS = range(4)
SUMS = 4

MAX_SNR = 1e24
"""Higher SNRs are clipped to this value, so that their products fit in single precision."""

_SHANNON_STEPS = 10 ** (np.r_[-60:-10:5, -10:60:1, 60:122:2] / 10)
"""Under Shannon rates, these SINR steps stand in for the CQI thresholds."""


class LinkTables(NamedTuple):
    """The links, beams and rate tables of a network, as the search kernels read them.

    Links are sorted by gNB, then by their number of paths and by bearing. Each gNB's run is padded
    to whole *blocks* of `LANES` links, one SIMD vector. Each zone lists its links as entries,
    sorted by gNB. Every scenario has its own copy of each zone.
    """

    gnb_start: Ints
    """The first link of each gNB, followed by the total number of links."""
    rays: Singles
    """Each link's strongest path. `GAIN` is the SNR from an isotropic gNB at full power, at a
    vehicle that faces it. With several paths, it is the most that they could add up to."""
    links: Ints
    zones: Ints
    weights: Floats
    """For each zone of n vehicles with utility weight w: n w, n w², n w and n w ln w."""
    entry_link: Ints
    """The link of each entry."""
    coupling: Singles
    """One row of receive gains, relative to the peak. From a link's `COUPLING` on, they are those
    of a vehicle that faces the link towards each of its zone's entries, with 0 for its own."""
    paths: Singles
    """Every path, or nothing in a simple network. A block has `PATH_COLUMNS` columns from its
    `FIRST_PATH`: a vector of its links' first paths, then one of their second paths, and so on."""
    rx_gains: Singles
    """The paths' SNRs after the vehicle's array, or two rows of complex amplitudes if coherent.

    From a block's `FIRST_RX_GAIN` on come runs that are laid out as its paths. In the first, each
    vehicle faces the link itself. In the next `FACINGS`, it faces each entry of its zone in turn.
    """
    beams: Floats
    panels: Floats
    """The cosine and sine of each gNB's panel azimuths, padded with NaN."""
    thresholds: Singles
    """The lowest SINR of each CQI index, in one row that is padded with infinities."""
    cqi_terms: Floats
    """By CQI index, for a vehicle alone on its beam: 1, Gb/s, ln(Mb/s) and 1, or 0 if unserved."""
    logs: Floats
    """The natural logarithms of the small whole numbers."""
    start_beams: Ints
    """The assignment that `switch_cost` compares with."""
    switch_cost: float
    """The utility charged for each beam that its gNB does not have in `start_beams`."""
    is_simple: bool
    """Whether the network is planar, with one path per link and one server per zone."""
    servers: int
    """The most servers that a zone may have."""
    fairness: float
    least_load: float
    """A server's load below this is rounding error, and means that it serves no vehicle."""
    sidelobe_floor: float
    scenarios: int
    rf_chains: int
    directions: int
    per_tilt: int
    element_budget: int


class SimpleTables(LinkTables):
    """The tables of a simple network, for which kernels compile without the multipath code."""

    __slots__ = ()
    CONSTANT_FIELDS = ("is_simple", True), ("servers", 1)


class MultipathTables(LinkTables):
    """The tables of any other network, for which kernels compile without the single-path code."""

    __slots__ = ()
    CONSTANT_FIELDS = (("is_simple", False),)


def build_link_tables(
    scenarios: Sequence[Scorer], fairness: float, *, weighted: bool = True, simplify: bool = False
) -> LinkTables:
    """Build the search's tables for one network in one or more scenarios.

    Unless `weighted`, every vehicle has a utility weight of 1. With `simplify`, the tables keep
    only each link's strongest path, untilted beams and one server. They then have no coupling, and
    cannot back a `SearchState`.
    """
    # List the links of all scenarios to zones with vehicles, by gNB, path count and bearing.
    network, codebook = scenarios[0].network, scenarios[0].codebook
    radio, gnbs, each = network.radio, len(network.gnb_ids), len(network.zone_ids)
    every = _concatenate_links([at.links for at in scenarios])
    gnb = np.concatenate([at.links.gnb for at in scenarios])
    zone = np.concatenate([at.links.zone + index * each for index, at in enumerate(scenarios)])
    vehicles = np.tile(network.vehicles, len(scenarios))
    kept = np.flatnonzero(vehicles[zone])
    bearing_deg = np.degrees(np.arctan2(*every.departure[::-1, every.path_start[kept]])) % 360
    path_counts = np.diff(every.path_start)[kept]
    order = np.lexsort((bearing_deg, path_counts, gnb[kept]))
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
    floor = float(radio.sidelobe_floor)
    coupling = np.zeros((1, row_start[-1] + LANES), np.float32)
    arrival = np.take(paths.arrival, strongest[by_zone], axis=1)
    given = zone_start, row_start, arrival, float(radio.vehicle_array), floor, coupling[0]
    if not simplify:
        in_parallel(_fill_coupling, *given, most=int(row_start[-1]) // 200_000)

    # Index each link, and for a network that is not simple, each of its paths.
    links = np.full((gnb_start[-1], FACINGS + 1), -1, np.int64)
    links[link, GNB], links[link, ZONE] = gnb, zone
    links[link, BEST_BEAM] = np.rint(bearing_deg / codebook.step_deg) % codebook.directions
    links[link[by_zone], ENTRY] = np.arange(len(link))
    links[link[by_zone], COUPLING] = row_start[:-1]
    path_table = rx_gains = np.zeros((0, 0), np.float32)
    if not is_simple:
        _index_blocks(links, link, np.diff(paths.path_start), entries[zone])
        path_table = _path_table(paths, gain, links, link)
        faceable = paths.facing(by_zone), zone_start[zone], entries[zone]
        rx_gains = _rx_gain_table(paths, radio, links, link, *faceable)
        links[link, BEST_BEAM] += codebook.per_tilt * codebook.nearest_tilt(
            paths.departure_elevation_deg(strongest)
        )
    scenario, panels = np.repeat(np.arange(len(scenarios)), each), np.radians(codebook.panels_deg)
    w = np.tile(network.zone_weights if weighted else np.ones(each), len(scenarios))
    thresholds, cqi_terms = _cqi_tables(scenarios[0])
    return (SimpleTables if is_simple else MultipathTables)(
        gnb_start=gnb_start.astype(np.int64),
        rays=rays,
        links=links,
        zones=np.column_stack([zone_start[:-1], entries, vehicles, scenario]).astype(np.int64),
        weights=np.column_stack([w, w * w, w, w * np.log(w)]) * vehicles[:, None].astype(float),
        entry_link=link[by_zone],
        coupling=coupling,
        paths=path_table,
        rx_gains=rx_gains,
        beams=_beam_table(codebook, codebook.per_tilt if simplify else codebook.size),
        panels=np.stack([np.cos(panels), np.sin(panels)], axis=-1),
        thresholds=thresholds,
        cqi_terms=cqi_terms,
        logs=np.log(np.maximum(np.arange(512), 1)),
        start_beams=codebook.empty_assignment(),
        switch_cost=0.0,
        is_simple=is_simple,
        servers=1 if simplify else radio.comp_gnbs,
        fairness=float(fairness),
        least_load=float(max(0.5 * w.min(initial=1.0), 1e-9 * w.max(initial=0.0))),
        sidelobe_floor=floor,
        scenarios=len(scenarios),
        rf_chains=codebook.rf_chains,
        directions=codebook.directions,
        per_tilt=codebook.per_tilt,
        element_budget=codebook.element_budget,
    )


def _peak_gains(links: Links, gain: Floats) -> Floats:
    """Return each link's SNR if all its paths were on the axes of both arrays, and in phase.

    `gain` is each path's SNR.
    """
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
    if radio.rate == "shannon":
        lowest = np.append(0, _SHANNON_STEPS)
        efficiency = spectral_efficiency(lowest * 1.12, radio.rate)  # In the middle of each step.
    else:
        lowest, efficiency = cqi_table(radio.rate)
    rate_bps = radio.bandwidth_hz * efficiency
    log_rate = np.log(np.where(rate_bps > 0, rate_bps / 1e6, 1))
    thresholds = np.append(lowest, np.full(LANES, np.inf)).astype(np.float32)
    return thresholds[None, :], np.column_stack(
        [rate_bps > 0, rate_bps / 1e9, log_rate, rate_bps > 0]
    )


@kernel
def _fill_coupling(
    part: int,
    parts: int,
    zone_start: Ints,
    row_start: Ints,
    arrival: Floats,
    elements: float,
    floor: float,
    coupling: Singles,
) -> None:
    """Write to `coupling` each vehicle's relative receive gain between every two of its links.

    `arrival` holds the links' directions, zone by zone. `elements` is the side of the vehicle's
    array, and `floor` its side-lobe floor. This is thread `part` of `parts`.
    """
    zones = len(zone_start) - 1
    for zone in range(zones * part // parts, zones * (part + 1) // parts):
        first, last = zone_start[zone], zone_start[zone + 1]
        cos, sin = arrival[0, first:last], arrival[1, first:last]
        for faced in range(last - first):
            row = coupling[row_start[first + faced] :]
            facing_cos, facing_sin = cos[faced], sin[faced]
            for other in range(len(cos)):
                across, ahead = off_axis(facing_cos, facing_sin, cos[other], sin[other])
                row[other] = max(array_gain(elements, across, ahead, floor) / elements**2, 1e-15)
            row[faced] = 0.0


def _concatenate_links(parts: Sequence[Links]) -> Links:
    """Concatenate the paths of several `Links`, leaving `gnb_start` and `zone` invalid."""
    names = ("amplitude", "departure", "arrival", "departure_elevation", "arrival_elevation")
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts], axis=-1) for name in names
    }
    counts = np.concatenate([[0], *(np.diff(part.path_start) for part in parts)])
    return parts[0]._replace(path_start=np.cumsum(counts, dtype=np.int64), **columns)


def _index_blocks(links: Ints, link: Ints, paths: Ints, entries: Ints) -> None:
    """Record in `links` where the paths and receive gains of each SIMD block of links lie.

    For the rows `link`, `paths` counts each link's paths, and `entries` the links of its zone.
    """
    counts = np.zeros((2, len(links)), np.int64)
    counts[:, link] = paths, entries
    most_paths, facings = counts.reshape(2, -1, LANES).max(axis=2)
    columns = LANES * most_paths
    rx_columns = columns * (1 + facings)
    blocks = columns.cumsum() - columns, columns, rx_columns.cumsum() - rx_columns, facings
    links[:, FIRST_PATH:] = np.repeat(np.column_stack(blocks), LANES, axis=0)


def _path_columns(first: Ints, link: Ints, counts: Ints) -> Ints:
    """Return the column of every path of some links, whose blocks start at the columns `first`.

    `link` is each link's row in `LinkTables.links`, and `counts` its number of paths. A block is
    one SIMD vector of links, whose paths are interleaved.
    """
    offsets = first + link % LANES - LANES * (counts.cumsum() - counts)
    return np.asarray(np.repeat(offsets, counts) + LANES * np.arange(counts.sum()))


def _path_table(paths: Links, gain: Floats, links: Ints, link: Ints) -> Singles:
    """Return each path's SNR (`gain`) and direction of departure, laid out for SIMD.

    The result is `LinkTables.paths`. `link` is the row of `links` for each link of `paths`.
    """
    rows = np.vstack([gain, paths.departure, *[paths.departure_elevation] * paths.spatial])
    table = np.zeros((len(rows), links[::LANES, PATH_COLUMNS].sum()), np.float32)
    table[:, _path_columns(links[link, FIRST_PATH], link, np.diff(paths.path_start))] = rows
    return table


def _rx_gain_table(
    paths: Links,
    radio: RadioSettings,
    links: Ints,
    link: Ints,
    pointing: Floats,
    first_entry: Ints,
    entries: Ints,
) -> Singles:
    """Return each path's response at a vehicle's array, for every link that it may face.

    The result is `LinkTables.rx_gains`. `link` is the row of `links` for each link of `paths`.
    `pointing` has the direction of each link, listed by zone, and a link's zone has `entries` of
    those from `first_entry` on.
    """
    columns = int(links[::LANES, PATH_COLUMNS] @ (1 + links[::LANES, FACINGS]))
    require_memory(
        4.0 * (1 + paths.coherent) * columns,
        "every path, as heard from each gNB that a vehicle may face,",
        "lower radio.range_m, or use fewer paths",
    )
    table = np.zeros((1 + paths.coherent, columns), np.float32)
    amplitude = paths.amplitude * np.sqrt(radio.power_over_noise)
    limit = np.sqrt(MAX_SNR) / radio.vehicle_array
    paths = paths._replace(amplitude=amplitude * (limit / np.maximum(np.abs(amplitude), limit)))
    counts, runs = np.diff(paths.path_start), 1 + int(entries.max(initial=0))
    array = float(radio.vehicle_array), float(radio.sidelobe_floor)

    def fill(part: int, parts: int) -> None:
        """Fill in the receive gains for the facings that fall to thread `part` of `parts`."""
        for run in range(part, runs, parts):
            picked = np.flatnonzero(entries >= run)
            rows = link[picked]
            faced = first_entry[picked] + run - 1 if run else links[rows, ENTRY]
            first = links[rows, FIRST_RX_GAIN] + run * links[rows, PATH_COLUMNS]
            at = _path_columns(first, rows, counts[picked])
            response = receive_response(paths, picked, pointing[faced], *array)
            for row, values in zip(table, response, strict=False):
                row[at] = values

    in_parallel(fill, most=columns // 200_000)
    return table
