"""`per-user`: beam steering as an ordinary 5G gNB does it, which is the baseline to beat.

Each vehicle attaches to its strongest gNB. Each gNB then fills its slots alone, for the same
utility and with the same optimiser as `coordinated`. It knows the cross-talk between its own beams
exactly, but of the other gNBs only the mean interference that its vehicles report.
"""

import numpy as np
from pydantic import Field

from crabpgm.planning.options import ScheduleOptions
from crabpgm.planning.planner import schedule_method
from crabpgm.planning.schedules import idle_table, resized_cycle
from crabpgm.planning.scheduling.ascent import SlotAscent
from crabpgm.planning.scheduling.interference import model_interference, usable_links
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Ints

_SHORT_CYCLE_SLOTS = 10
_SHORT_CYCLE_TEMPERATURES = (0.05, 0.05, 0.05)
_FULL_CYCLE_TEMPERATURES = (0.04, 0.027, 0.013, 0.0)


class PerUserOptions(ScheduleOptions):
    """The options of `per-user`. It takes `switch_cost` only so that one call fits both methods."""

    switch_cost: float = Field(default=0.0, ge=0, le=1e6)


@schedule_method(PerUserOptions, central=False, starts=True)
def per_user(scorer: Scorer, options: PerUserOptions, start: Ints | None, began_s: float) -> Ints:
    """Return the slot table that the gNBs make, each alone, for the vehicles' present positions.

    The method works from measurements, so it ignores `start`, the horizon and the time limit.
    """
    return schedule_per_user(scorer, options.slots, options.fairness, options.seed)


def schedule_per_user(scorer: Scorer, slots: int, fairness: float, seed: int) -> Ints:
    """Return the slot table that the gNBs make, each alone, from the links that they measure."""
    network, links = scorer.network, usable_links([scorer])
    strongest = links.subset(links.rank_in_zone() == 0)
    model = model_interference([scorer], strongest)
    known, rng = model.within_cells(), np.random.default_rng(seed)

    # A short cycle settles the mean interference cheaply, and is then repeated to the full length.
    table = idle_table(network, slots)
    for length, temperatures in (
        (min(slots, _SHORT_CYCLE_SLOTS), _SHORT_CYCLE_TEMPERATURES),
        (slots, _FULL_CYCLE_TEMPERATURES),
    ):
        search = SlotAscent(network, known, fairness, resized_cycle(table, length), rng)
        for temperature in temperatures:
            # Between passes, the vehicles report the mean interference of the last cycle.
            search.noise[:] = model.noise + model.mean_interference(search.served)
            search.improve(temperature)
        table = search.slot_table()
    return table
