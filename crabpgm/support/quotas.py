"""The CPU and memory quotas of a container or a batch job, as `proclimits` reads them from cgroups.

`proclimits` is young, so this is its only caller. Should a release of it fail or answer in another
form, the quota counts as absent, and the machine's own cores and memory are the limits.
"""

import contextlib
import math


def cpu_quota() -> int | None:
    """Return the cores' worth of CPU time allowed, rounded up, or None if there is no quota."""
    with contextlib.suppress(Exception):
        import proclimits

        if (cores := proclimits.get_cpu_limit()) is not None and cores > 0:
            return math.ceil(cores)
    return None


def memory_budget_bytes() -> int | None:
    """Return the bytes that are left under the memory quota, or None if there is no quota."""
    with contextlib.suppress(Exception):
        import proclimits

        if (budget := proclimits.get_memory_budget()) is not None and budget.available >= 0:
            return int(budget.available)
    return None
