"""The methods that a simulation compares, each under a name."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from crabpgm.errors import InputError
from crabpgm.planning.plan import Plan
from crabpgm.planning.planner import Method
from crabpgm.planning.registry import METHODS, MethodLike, find_method

Methods = MethodLike | Iterable[MethodLike] | Mapping[str, MethodLike]
PlanReader = Callable[[str], Plan]

_PLAN_FILE = re.compile(r".*\.(json|geojson|csv|tsv|xlsx)(\.gz)?", re.IGNORECASE)
_LONGEST_NAME = 200


class Entrant(NamedTuple):
    """One method of a simulation. It can be sent to another process if `given` can."""

    name: str
    given: MethodLike
    text: str | None = None
    """What stood for it, where that was text: our name, `package.module:function` or a file."""

    @property
    def method(self) -> Method:
        return find_method(self.given, self.name)

    @property
    def ours(self) -> str | None:
        """Which of our own methods it is, whatever its name here."""
        return self.text if self.text in METHODS else None

    @property
    def stored(self) -> bool:
        return isinstance(self.given, Plan)

    @property
    def module(self) -> str | None:
        """What a process must import to run it, if it was given as `package.module:function`."""
        return (
            self.given.partition(":")[0] if isinstance(self.given, str) and not self.ours else None
        )

    def __str__(self) -> str:
        return self.name if self.text in (None, self.name) else f"{self.name}={self.text}"


def enter(methods: Any, read_plan: PlanReader | None = None) -> tuple[Entrant, ...]:
    """The entrants for `simulate`'s `methods`. Plan files are taken only if they can be read."""
    entrants: dict[str, Entrant] = {}
    for name, given in _named(methods):
        entrant = _entrant(name, given, read_plan)
        if entrants.setdefault(entrant.name, entrant) != entrant:
            raise InputError(
                f"methods: two are called {entrant.name!r}; name them, as NAME=METHOD or in a dict"
            )
    if not entrants:
        raise InputError(f"methods: name at least one of {', '.join(METHODS)}")
    return tuple(entrants.values())


def _named(methods: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(methods, Mapping):
        yield from methods.items()
        return
    if isinstance(methods, str):
        methods = [word for item in methods.split(",") for word in _words(item.strip())]
    for each in methods if isinstance(methods, Iterable) else [methods]:
        if isinstance(each, str) and "=" in each and not os.path.isfile(each):
            yield each.partition("=")[::2]
        else:
            yield None, each


def _words(item: str) -> list[str]:
    """Spaces part methods as commas do, except in the name of a file."""
    is_file = os.path.isfile(item) or os.path.isfile(item.partition("=")[2])
    return [item] if is_file else item.split()


def _entrant(name: Any, given: Any, read_plan: PlanReader | None) -> Entrant:
    text = os.fspath(given) if isinstance(given, str | os.PathLike) else None
    if text is not None and text.lower() in METHODS:
        given = text = text.lower()
    elif text is not None and (os.path.isfile(text) or _PLAN_FILE.fullmatch(text)):
        if read_plan is None:
            raise InputError(f"methods: {text} is a file; give the Plan that load_plan reads")
        given = read_plan(text)
    own_name = find_method(given).name
    name = text or own_name if name is None else name
    if not (isinstance(name, str) and 0 < len(name.strip()) <= _LONGEST_NAME):
        raise InputError(f"methods: a name must be short text, not {name!r}")
    return Entrant(name, given, text)


def pair_up(entrants: Iterable[Entrant]) -> list[tuple[str, str]]:
    """(method, baseline) names: the user's own planners against the rest.

    Where that gives none, each CRAB method against the rest; failing that, the first method.
    """
    entrants = list(entrants)
    own = [each for each in entrants if not (each.ours or each.stored)]
    crabs = [each for each in entrants if (each.ours or "").startswith("crab")]
    for chosen in own, crabs, entrants[:1]:
        names = [each.name for each in chosen]
        if pairs := [(a, b.name) for a in names for b in entrants if b.name not in names]:
            return pairs
    return []
