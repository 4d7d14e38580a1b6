"""The hint for a column that seems to give vehicles a priority or a rate, but has no effect."""

import re

from crabpgm.formats.keys import closest_key, normalised_key
from crabpgm.formats.messages import quoted

_NEEDS = ("demand_mbps", "utility_weight")
_LIKE_A_NEED = re.compile(
    r"(priority|prio|(min|max|minimum|maximum|required|guaranteed|target)(bit|data)?rate"
    r"|gbr|demand)\w{0,5}"
)


def hint_at_needs(header: object) -> str | None:
    """Return advice if an unknown column looks meant as a priority or a demand, and else None."""
    if not _LIKE_A_NEED.fullmatch(normalised_key(header)) and not closest_key(header, _NEEDS, 0.85):
        return None
    return (
        f"ignored {quoted(header)}; a vehicle's priority is 'utility_weight', and the most that it "
        "can use is 'demand_mbps'"
    )
