"""Warnings about networks that are valid, but may not give what their author expects."""

import warnings
from collections.abc import Iterator

import numpy as np

from crabpgm.errors import CrabWarning
from crabpgm.planning.options import Options
from crabpgm.planning.planner import Method
from crabpgm.radio.geometry import pairs_in_range
from crabpgm.radio.scorer import Scorer

_SAME_SPOT_M = 0.01
_BASELINES = ("dbscan", "cawbm")
_LATE_SHARE, _LATE_S = 0.25, 0.1


def warn_if_late(method: str, limit_s: float | None, taken_s: float) -> None:
    """Warn if a method ran well past its time limit."""
    if limit_s is not None and taken_s - limit_s > max(_LATE_SHARE * limit_s, _LATE_S):
        message = f"{method} overran the time limit of {limit_s:g} s: its first plan took longer"
        warnings.warn(message, CrabWarning, stacklevel=4)


def warn_about(scorer: Scorer, method: Method, options: Options) -> None:
    """Warn of anything in the network or options that the method may not handle as expected."""
    network, messages = scorer.network, list(_network_warnings(scorer, method.name))
    if options.position_error_m and method.name in _BASELINES:
        messages.insert(
            0, f"{method.name} does not plan for position_error_m: it takes positions as stated"
        )
    needs = {
        "demand_mbps": np.isfinite(network.zone_demands_mbps).any(),
        "utility_weight": (network.zone_weights != 1).any(),
    }
    if ignored := [name for name, used in needs.items() if used and name not in method.plans_for]:
        messages.append(
            f"{method.name} does not plan for the zones' {' or '.join(ignored)}, though its "
            "metrics count them; `schedule` plans for both demands and weights"
        )
    for message in messages:
        warnings.warn(message, CrabWarning, stacklevel=4)


def _network_warnings(scorer: Scorer, method: str) -> Iterator[str]:
    """Yield a message for each oddity of a network, such as no vehicle in range of any gNB."""
    network = scorer.network
    if network.radio.comp_gnbs > 1 and method in _BASELINES:
        yield (
            f"{method} does not support CoMP in its search: it aims to give each zone one "
            f"server, and the plan is then scored with comp_gnbs = {network.radio.comp_gnbs}"
        )
    if not network.vehicles.any():
        yield "the network has no vehicles, so every gNB stays silent"
    elif not network.vehicles[scorer.links.zone].any():
        yield (
            f"no vehicle is in range of a gNB (radio.range_m is {network.radio.range_m:g}), so "
            "every gNB stays silent; check that both are in the same coordinates"
        )
    _, first, spot = np.unique(
        np.rint(network.gnb_xy / _SAME_SPOT_M) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    twins = np.flatnonzero(first[spot.ravel()] != np.arange(len(spot)))
    if len(twins):
        names = network.gnb_ids[first[spot.ravel()[twins[0]]]], network.gnb_ids[twins[0]]
        yield f"gNBs {names[0]!r} and {names[1]!r} stand on one spot{_and_more(len(twins))}"
    gnb, zone = pairs_in_range(network.gnb_xy, network.zone_xy, _SAME_SPOT_M)
    if len(gnb):
        yield (
            f"zone {network.zone_ids[zone[0]]!r} is on top of gNB {network.gnb_ids[gnb[0]]!r}"
            f"{_and_more(len(gnb))}, where a bearing means little; an exact match counts as 0°"
        )


def _and_more(cases: int) -> str:
    """Return " (and N more like it)" for a message that shows only the first of several cases."""
    return f" (and {cases - 1} more like it)" if cases > 1 else ""
