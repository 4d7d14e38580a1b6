"""Refuses work that would not fit in memory, before anything is allocated."""

import sys

from crabpgm.errors import TooLargeError

_ALWAYS_FITS_BYTES = 64e6
_USABLE = 0.8


def require_memory(needed_bytes: float, what: str, advice: str) -> None:
    """Raise `TooLargeError` unless `needed_bytes` are free. `advice` says what to lower."""
    if needed_bytes <= _ALWAYS_FITS_BYTES:
        return
    free = available_bytes()
    if needed_bytes > _USABLE * free:
        needed_gb = min(needed_bytes, 1e300) / 1e9
        raise TooLargeError(
            f"{what} would need about {needed_gb:.3g} GB of memory, "
            f"and {free / 1e9:.3g} GB is free; {advice}"
        )


def how_many_fit(bytes_each: float, wanted: int) -> int:
    """How many copies of some working memory to make: `wanted`, or fewer, but at least one."""
    if bytes_each * wanted <= _ALWAYS_FITS_BYTES:
        return wanted
    return max(1, min(wanted, int(_USABLE * available_bytes() / bytes_each)))


def available_bytes() -> int:
    """Free memory, within what is left to the process, and to its container or its batch job."""
    import proclimits
    import psutil

    limits = [int(psutil.virtual_memory().available)]
    if (budget := proclimits.get_memory_budget()) is not None:
        limits.append(budget.available)
    if sys.platform != "win32":
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            limits.append(max(0, address_space - psutil.Process().memory_info().vms))
    return min(limits)
