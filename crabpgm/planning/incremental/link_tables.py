"""Everything about a network that stays fixed during a search, laid out for the kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crabpgm.planning.incremental.path_tables import LOUDEST_SNR, hearing_rows, joined, path_rows
from crabpgm.radio.antenna import array_gain, off_axis
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.links import Links, group_starts, unit_vectors
from crabpgm.radio.rates import CQI_SINR, spectral_efficiency
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Floats, Ints, Singles
from crabpgm.support.jit.decorators import kernel
from crabpgm.support.jit.float32x16 import LANES
from crabpgm.support.memory import require_memory
from crabpgm.support.threads import in_parallel

# Rows of `LinkTables.rays` and `.paths`: a gain, and the cosine and sine of the departure. In three
# dimensions, paths also have those of its elevation.
GAIN, COS, SIN, RISE_COS, RISE_SIN = range(5)
# Columns of `LinkTables.links`. `AIM` is the narrowest beam that points along the strongest path.
GNB, ZONE, ENTRY, COUPLING, AIM, FIRST_PATH, PATHS, HEARING = range(8)
# Columns of `LinkTables.zones`.
FIRST_ENTRY, ENTRIES, VEHICLES, INSTANT = range(4)
# Columns of `LinkTables.beams`.
BEAM_COS, BEAM_SIN, BEAM_HALF_SIN, BEAM_ELEMENTS, BEAM_DIRECTION_DEG, BEAM_WIDTH_DEG = range(6)
BEAM_TILT_COS, BEAM_TILT_SIN = 6, 7
# Columns of `LinkTables.earnings`, and of a tally.
SERVED, RATES, LOG_RATES = range(3)

_SHANNON_STEPS = 10 ** (np.r_[-60:-10:5, -10:60:1, 60:122:2] / 10)
"""The search climbs Shannon's curve in steps: of 1 dB in the middle, wider at the ends."""


class LinkTables(NamedTuple):
    """Links are sorted by gNB and then by bearing. Each gNB's run is padded to whole vectors.

    A zone lists its links as *entries*, sorted by gNB. With several instants, each has its own
    copy of every zone, and the utility is the mean over the instants.
    """

    gnb_start: Ints
    rays: Singles
    """`GAIN` is the SNR from an isotropic gNB at full power, at a vehicle that faces it.
    For a link with several paths it is the most that they could add up to."""
    links: Ints
    zones: Ints
    entry_link: Ints
    coupling: Singles
    """One row. From a link's `COUPLING` on: how a vehicle facing it hears the zone's entries.
    It is 0 for the link's own entry."""
    gnb_path_start: Ints
    paths: Singles
    """A link has `PATHS` columns, from its `FIRST_PATH`. Empty for a simple network."""
    hearing: Singles
    """From a link's `HEARING` on: its paths' SNRs after the array of a vehicle that faces each of
    the zone's entries in turn. Coherent paths have amplitudes instead, in two rows."""
    beams: Floats
    panels: Floats
    """Cosine and sine of each gNB's panels, padded with NaN."""
    thresholds: Singles
    """One row: the lowest SINR of each level of efficiency, then infinities."""
    earnings: Floats
    """Per level, for a vehicle alone on its beam: 1 if served, Gb/s, and ln(Mb/s)."""
    logs: Floats
    """ln n, for small n."""
    is_simple: bool
    """Planar, with one path to a link and one server to a zone."""
    servers: int
    fairness: float
    instants: int
    slots: int
    directions: int
    per_tilt: int
    element_budget: int


class SimpleTables(LinkTables):
    """Kernels are compiled apart for these, without the code that only other networks need."""

    __slots__ = ()
    CONSTANT_FIELDS = ("is_simple", True), ("servers", 1)


def build_link_tables(
    instants: Sequence[Scorer], fairness: float, *, simplify: bool = False
) -> LinkTables:
    """Lay out one network, as it stands at one or more instants.

    To `simplify` is to keep each link's strongest path alone, level beams and one server, and to
    leave out the coupling: such tables hold no `State`.
    """
    network, codebook = instants[0].network, instants[0].codebook
    radio, gnbs, each = network.radio, len(network.gnb_ids), len(network.zone_ids)
    every = joined([at.links for at in instants])
    gnb = np.concatenate([at.links.gnb for at in instants])
    zone = np.concatenate([at.links.zone + index * each for index, at in enumerate(instants)])
    vehicles = np.tile(network.vehicles, len(instants))
    kept = np.flatnonzero(vehicles[zone])
    bearing_deg = np.degrees(np.arctan2(*every.departure[::-1, every.path_start[kept]])) % 360
    order = np.argsort(gnb[kept] * 512.0 + bearing_deg, kind="stable")
    kept, bearing_deg = kept[order], bearing_deg[order]
    gnb, zone, start = gnb[kept], zone[kept], group_starts(gnb[kept], gnbs)
    paths = every.take_separately(kept, start)
    strongest, boost = paths.path_start[:-1], radio.power_over_noise * radio.vehicle_array**2
    gain = np.minimum(np.abs(paths.amplitude) ** 2 * boost, LOUDEST_SNR)
    is_simple = simplify or (len(gain) == len(gnb) and not radio.spatial and radio.comp_gnbs == 1)

    gnb_start = np.append(0, np.cumsum(-(-np.diff(start) // LANES) * LANES))
    link = np.arange(len(gnb)) + (gnb_start - start)[gnb]
    rays = np.zeros((3, gnb_start[-1]), np.float32)
    rays[GAIN, link] = gain[strongest] if is_simple else _loudest(paths, gain)
    rays[COS:, link] = paths.departure[:, strongest]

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
        in_parallel(_couple, *given, most=int(row_start[-1]) // 200_000)

    links = np.full((gnb_start[-1], HEARING + 1), -1, np.int64)
    links[link, GNB], links[link, ZONE] = gnb, zone
    links[link, AIM] = np.rint(bearing_deg / codebook.step_deg) % codebook.directions
    links[link[by_zone], ENTRY] = np.arange(len(link))
    links[link[by_zone], COUPLING] = row_start[:-1]
    path_table = hearing = np.zeros((0, 0), np.float32)
    if not is_simple:
        path_table, facing = path_rows(paths, gain), paths.facing(by_zone)
        hearing, first = hearing_rows(paths, radio, facing, zone_start[zone], entries[zone])
        links[link, FIRST_PATH], links[link, PATHS] = strongest, np.diff(paths.path_start)
        links[link, HEARING] = first
        links[link, AIM] += codebook.per_tilt * codebook.nearest_tilt(
            paths.departure_elevation_deg(strongest)
        )
    instant, panels = np.repeat(np.arange(len(instants)), each), np.radians(codebook.panels_deg)
    thresholds, earnings = _levels(instants[0])
    return (SimpleTables if is_simple else LinkTables)(
        gnb_start=gnb_start.astype(np.int64),
        rays=rays,
        links=links,
        zones=np.column_stack([zone_start[:-1], entries, vehicles, instant]).astype(np.int64),
        entry_link=link[by_zone],
        coupling=coupling,
        gnb_path_start=paths.path_start[start],
        paths=path_table,
        hearing=hearing,
        beams=_beam_table(codebook, codebook.per_tilt if simplify else codebook.size),
        panels=np.stack([np.cos(panels), np.sin(panels)], axis=-1),
        thresholds=thresholds,
        earnings=earnings,
        logs=np.log(np.maximum(np.arange(512), 1)),
        is_simple=is_simple,
        servers=1 if simplify else radio.comp_gnbs,
        fairness=float(fairness),
        instants=len(instants),
        slots=codebook.rf_chains,
        directions=codebook.directions,
        per_tilt=codebook.per_tilt,
        element_budget=codebook.element_budget,
    )


def _loudest(links: Links, gain: Floats) -> Floats:
    """Each link's gain if all its paths were on the axes of both arrays, and in phase."""
    owner, power = np.repeat(links.zone, np.diff(links.path_start)), 1 + links.coherent
    return np.bincount(owner, gain ** (1 / power), len(links.zone)).astype(np.float64) ** power


def _beam_table(codebook: Codebook, count: int) -> Floats:
    require_memory(200.0 * count, f"{count:,} beams", "offer fewer directions or elevations")
    tilt, width, direction = codebook.split(np.arange(count))
    direction_deg, width_deg = codebook.directions_deg[direction], codebook.widths_deg[width]
    angle, half_sin = np.radians(direction_deg), np.sin(np.radians(width_deg / 2))
    level = np.cos(angle), np.sin(angle), half_sin, codebook.elements[width]
    rise = unit_vectors(np.radians(codebook.elevations_deg))[:, tilt]
    return np.column_stack([*level, direction_deg, width_deg, *rise])


def _levels(scorer: Scorer) -> tuple[Singles, Floats]:
    radio = scorer.network.radio
    lowest = CQI_SINR if radio.rate == "cqi" else np.append(0, _SHANNON_STEPS)
    rate_bps = radio.bandwidth_hz * spectral_efficiency(lowest * 1.12, radio.rate)
    log_rate = np.log(np.where(rate_bps > 0, rate_bps / 1e6, 1))
    thresholds = np.append(lowest, np.full(LANES, np.inf)).astype(np.float32)
    return thresholds[None, :], np.column_stack([rate_bps > 0, rate_bps / 1e9, log_rate])


@kernel
def _couple(
    part: int,
    parts: int,
    zone_start: Ints,
    row_start: Ints,
    arrival: Floats,
    elements: float,
    coupling: Singles,
) -> None:
    zones = len(zone_start) - 1
    for zone in range(zones * part // parts, zones * (part + 1) // parts):
        first, last = zone_start[zone], zone_start[zone + 1]
        cos, sin = arrival[0, first:last], arrival[1, first:last]
        for faced in range(last - first):
            row = coupling[row_start[first + faced] :]
            facing_cos, facing_sin = cos[faced], sin[faced]
            for heard in range(len(cos)):
                across, ahead = off_axis(facing_cos, facing_sin, cos[heard], sin[heard])
                row[heard] = max(array_gain(elements, across, ahead) / elements**2, 1e-15)
            row[faced] = 0.0
