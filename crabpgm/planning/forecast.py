"""Scenarios of the network while a plan is in force: zones moved on, and displaced by error."""

from dataclasses import replace

from crabpgm.radio.channels.select import displaced_links, forecast_links
from crabpgm.radio.position_error import interleaved_order, stratified_errors
from crabpgm.radio.scorer import Scorer
from crabpgm.support.threads import in_parallel

_SCENARIOS_OVER_HORIZON = 3


def forecast_scenarios(
    scorer: Scorer, horizon_s: float, error_m: float = 0.0, seed: int = 0, copies: int = 8
) -> list[Scorer]:
    """Return a scorer for each of the equally likely scenarios that a planner averages over.

    The scenarios are the middles of equal parts of the horizon, with every zone keeping its
    velocity. With a position error there are `copies` of them, each displaced. Otherwise, with no
    horizon or nothing known to move, the only scenario is the present.
    """
    network, velocity_mps = scorer.network, scorer.network.velocity_mps
    count = copies if error_m else _SCENARIOS_OVER_HORIZON
    places = [network.zone_xy] * count
    if horizon_s and velocity_mps is not None and velocity_mps.any():
        places = [
            network.zone_xy + velocity_mps * horizon_s * (part + 0.5) / count
            for part in interleaved_order(count)
        ]
    elif not error_m:
        return [scorer]
    if error_m:
        places = list(places + stratified_errors(network.zone_ids, error_m, count, seed))
    links_at = displaced_links if error_m else forecast_links
    scenarios = [scorer] * count

    def build(part: int, parts: int) -> None:
        """Build the scorers of the scenarios that fall to thread `part` of `parts`."""
        for index, xy in list(enumerate(places))[part::parts]:
            scenarios[index] = Scorer(replace(network, zone_xy=xy), links_at(network, xy))

    in_parallel(build, most=count)
    return scenarios
