"""The methods of inference by name, and how `auto` chooses among them."""

from crabpgm.errors import TooLargeError
from crabpgm.mrf.exact import solver
from crabpgm.mrf.method import Answer, Method, Query
from crabpgm.mrf.propagating import propagate

_EXACT_S = 60.0


def auto(query: Query, answer: Answer) -> None:
    """Eliminate if that fits the time and the memory, and otherwise estimate."""
    try:
        solver.exact(query.within(_EXACT_S), answer)
    except TooLargeError:
        propagate(query, answer)


METHODS: dict[str, Method] = {"auto": auto, "exact": solver.exact, "bp": propagate}
