"""The network as it may be while a plan is in force: moved on, and off its stated positions."""

from dataclasses import replace

from crabpgm.radio.channels.select import displaced_links, forecast_links
from crabpgm.radio.position_error import interleaved, stratified_errors
from crabpgm.radio.scorer import Scorer
from crabpgm.support.threads import in_parallel

_INSTANTS = 3


def forecast(
    scorer: Scorer, horizon_s: float, error_m: float = 0.0, seed: int = 0, copies: int = 8
) -> list[Scorer]:
    """Equally likely *instants*, over which a planner takes the mean.

    They are the middles of equal parts of the horizon, with every zone keeping its velocity. With a
    position error there are `copies` of them, each displaced. Otherwise, with no horizon or
    nothing known to move, it is the present alone.
    """
    network, velocity_mps = scorer.network, scorer.network.velocity_mps
    count = copies if error_m else _INSTANTS
    places = [network.zone_xy] * count
    if horizon_s and velocity_mps is not None and velocity_mps.any():
        places = [
            network.zone_xy + velocity_mps * horizon_s * (part + 0.5) / count
            for part in interleaved(count)
        ]
    elif not error_m:
        return [scorer]
    if error_m:
        places = list(places + stratified_errors(network.zone_ids, error_m, count, seed))
    links_at = displaced_links if error_m else forecast_links
    instants = [scorer] * count

    def build(part: int, parts: int) -> None:
        for index, xy in list(enumerate(places))[part::parts]:
            instants[index] = Scorer(replace(network, zone_xy=xy), links_at(network, xy))

    in_parallel(build, most=count)
    return instants
