"""Imports an optional dependency, with a clear message if it is missing."""

import importlib
from types import ModuleType

from crabpgm.errors import InputError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import and return `module`, or raise an `InputError` that says which `extra` to install.

    `purpose` begins the message, as in "reading Parquet".
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        absent = isinstance(error, ModuleNotFoundError) and error.name in (package, module)
        state = "is not installed" if absent else f"does not load ({error})"
        raise InputError(
            f"{purpose} needs {package}, which {state}; "
            f'in a clone of crabpgm, run: pip install ".[{extra}]"'
        ) from None
