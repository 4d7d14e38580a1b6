"""Reports a failure of code that a user named as `package.module:function`."""

import contextlib
import traceback
from collections.abc import Iterator

from crabpgm.errors import CrabError, InputError


@contextlib.contextmanager
def wrap_user_errors(role: str, reference: str) -> Iterator[None]:
    """Turn an exception in a user's code into a one-line `InputError` with its file and line.

    `role` says what the code is, such as "planner", and `reference` is its `module:function`.
    """
    try:
        yield
    except (CrabError, MemoryError):
        raise
    except Exception as error:
        package = reference.partition(":")[0].partition(".")[0]
        places = [
            f" at {frame.f_code.co_filename}, line {line}"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__", "").partition(".")[0] == package
        ]
        cause = f"{type(error).__name__}{''.join(places[-1:])}: {error}"
        raise InputError(f"{role} {reference}: {cause}") from error
