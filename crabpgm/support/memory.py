"""Refuses work that would not fit in memory, before anything is allocated."""

import sys

from crabpgm.errors import TooLargeError
from crabpgm.support.quotas import memory_budget_bytes

_ALWAYS_FITS_BYTES = 64e6
_USABLE_FRACTION = 0.8


def require_memory(needed_bytes: float, what: str, advice: str) -> None:
    """Raise `TooLargeError` unless `needed_bytes` of memory are free.

    In the message, `what` names the work, and `advice` says what the user can lower.
    """
    if needed_bytes <= _ALWAYS_FITS_BYTES:
        return
    free = available_bytes()
    if needed_bytes > _USABLE_FRACTION * free:
        needed_gb = min(needed_bytes, 1e300) / 1e9
        raise TooLargeError(
            f"{what} would need about {needed_gb:.3g} GB of memory, "
            f"and {free / 1e9:.3g} GB is free; {advice}"
        )


def how_many_fit(bytes_each: float, wanted: int) -> int:
    """Return how many workspaces of `bytes_each` fit in free memory, from 1 up to `wanted`."""
    if bytes_each * wanted <= _ALWAYS_FITS_BYTES:
        return wanted
    return max(1, min(wanted, int(_USABLE_FRACTION * available_bytes() / bytes_each)))


def available_bytes() -> int:
    """Return the free memory, within the limits on this process and its container or batch job."""
    import psutil

    limits = [int(psutil.virtual_memory().available)]
    if (budget := memory_budget_bytes()) is not None:
        limits.append(budget)
    if sys.platform != "win32":
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            limits.append(max(0, address_space - psutil.Process().memory_info().vms))
    return min(limits)
