"""Imports a library that only an extra installs."""

import importlib
from types import ModuleType

from crabpgm.errors import InputError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """The module, or an `InputError` that says what to install for `purpose`."""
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
