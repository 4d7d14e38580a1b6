import warnings

import pytest

from crabpgm import CrabWarning


@pytest.fixture(autouse=True)
def _no_unexpected_warning():
    """A good file must load in silence."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", CrabWarning)
        yield
