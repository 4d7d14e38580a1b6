"""Every path of every link, and how a vehicle hears it, for networks that are not simple."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from crabpgm.radio.links import Links
from crabpgm.radio.reception import apply_receive_array
from crabpgm.radio.settings import RadioSettings
from crabpgm.support.arrays import Floats, Ints, Singles
from crabpgm.support.jit.decorators import kernel
from crabpgm.support.jit.float32x16 import LANES
from crabpgm.support.memory import require_memory
from crabpgm.support.threads import in_parallel

LOUDEST_SNR = 1e24
"""Anything louder is cut to this, so that single precision holds its products."""


def joined(parts: Sequence[Links]) -> Links:
    """One list of the links of several, in turn. Its `gnb_start` and `zone` mean nothing."""
    names = ("amplitude", "departure", "arrival", "departure_elevation", "arrival_elevation")
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts], axis=-1) for name in names
    }
    counts = np.concatenate([[0], *(np.diff(part.path_start) for part in parts)])
    return parts[0]._replace(path_start=np.cumsum(counts, dtype=np.int64), **columns)


def path_rows(links: Links, gain: Floats) -> Singles:
    """`LinkTables.paths`."""
    rows = np.vstack([gain, links.departure, *[links.departure_elevation] * links.spatial])
    return np.pad(rows.astype(np.float32), ((0, 0), (0, LANES)))


def hearing_rows(
    links: Links, radio: RadioSettings, facing: Floats, first: Ints, count: Ints
) -> tuple[Singles, Ints]:
    """`LinkTables.hearing`, and where each link's part of it starts.

    A link is heard by a vehicle that points as each of `count` rows of `facing`, from `first`.
    """
    start = np.append(0, np.cumsum(count * np.diff(links.path_start)))
    require_memory(
        4.0 * (1 + links.coherent) * start[-1],
        "every path, as heard from each gNB that a vehicle may face,",
        "lower radio.range_m, or use fewer paths",
    )
    size = np.abs(links.amplitude) * np.sqrt(radio.power_over_noise)
    cut = np.minimum(1, np.sqrt(LOUDEST_SNR) / radio.vehicle_array / np.maximum(size, 1e-300))
    alone = links._replace(
        gnb_start=np.arange(len(first) + 1),
        zone=np.zeros(len(first), np.int64),
        amplitude=links.amplitude * np.sqrt(radio.power_over_noise) * cut,
    )
    rows = np.zeros((1 + links.coherent, start[-1] + LANES), np.float32)
    given = alone, float(radio.vehicle_array), facing, first, count, start
    in_parallel(_fill_hearing, *given, rows, most=int(count.sum()) // 4096)
    return rows, start[:-1]


@kernel
def _fill_hearing(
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
    for link in range(len(first) * part // parts, len(first) * (part + 1) // parts):
        at = start[link]
        for entry in range(first[link], first[link] + count[link]):
            heard = apply_receive_array(links, link, facing[entry : entry + 1], elements)
            for path in range(heard.shape[1]):
                for row in range(len(rows)):
                    rows[row, at + path] = heard[row, path]
            at += heard.shape[1]
