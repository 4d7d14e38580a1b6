"""Parses the methods that a simulation compares into named method specifications."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from crabpgm.errors import InputError
from crabpgm.planning.plan import Plan
from crabpgm.planning.planner import Method
from crabpgm.planning.registry import METHODS, SCHEDULE_METHODS, MethodLike, find_method
from crabpgm.planning.schedules import Schedule

Methods = MethodLike | Iterable[MethodLike] | Mapping[str, MethodLike]
PlanReader = Callable[[str], Plan | Schedule]

BUILT_IN = METHODS + SCHEDULE_METHODS

_PLAN_FILE = re.compile(r".*\.(json|geojson|csv|tsv|xlsx)(\.gz)?", re.IGNORECASE)
_LONGEST_NAME = 200


class MethodSpec(NamedTuple):
    """A method spec names one method of a simulation: built in, a user's planner or a stored plan.

    It can be pickled for a Dask worker if `target` can.
    """

    name: str
    target: MethodLike
    """The target is what `solve` takes as its method."""
    text: str | None = None
    """This is the text that the user gave, if any: a built-in name, `module:function` or a path."""

    @property
    def method(self) -> Method:
        """The planning method that the target resolves to."""
        return find_method(self.target, self.name)

    @property
    def builtin(self) -> str | None:
        """The name of the built-in method that this spec runs, or None for any other target."""
        return self.text if self.text in BUILT_IN else None

    @property
    def stored(self) -> bool:
        """Whether the target is a stored plan or schedule, which is the same in every period."""
        return isinstance(self.target, Plan | Schedule)

    @property
    def module(self) -> str | None:
        """The module that a worker must import, if the target is given as `module:function`."""
        return (
            self.target.partition(":")[0]
            if isinstance(self.target, str) and not self.builtin
            else None
        )

    def __str__(self) -> str:
        return self.name if self.text in (None, self.name) else f"{self.name}={self.text}"


def parse_methods(methods: Any, read_plan: PlanReader | None = None) -> tuple[MethodSpec, ...]:
    """Parse the `methods` argument of `simulate` into specs with unique names.

    Paths of plan files are accepted only if `read_plan` is given to load them.
    """
    specs: dict[str, MethodSpec] = {}
    for name, target in _split_names(methods):
        spec = _parse_method(name, target, read_plan)
        if specs.setdefault(spec.name, spec) != spec:
            raise InputError(
                f"methods: two are called {spec.name!r}; name them, as NAME=METHOD or in a dict"
            )
    if not specs:
        raise InputError(f"methods: name at least one of {', '.join(BUILT_IN)}")
    return tuple(specs.values())


def _split_names(methods: Any) -> Iterator[tuple[Any, Any]]:
    """Yield (name or None, target) for each method in a mapping, a list or comma-separated text."""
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
    """Split a list item at spaces into several methods, unless it names an existing file."""
    is_file = os.path.isfile(item) or os.path.isfile(item.partition("=")[2])
    return [item] if is_file else item.split()


def _parse_method(name: Any, target: Any, read_plan: PlanReader | None) -> MethodSpec:
    """Return the spec of one method, loading it if it is a plan file and naming it if needed."""
    text = os.fspath(target) if isinstance(target, str | os.PathLike) else None
    if text is not None and text.lower() in BUILT_IN:
        target = text = text.lower()
    elif text is not None and (os.path.isfile(text) or _PLAN_FILE.fullmatch(text)):
        if read_plan is None:
            raise InputError(f"methods: {text} is a file; read it with load_plan or load_schedule")
        target = read_plan(text)
    own_name = find_method(target).name
    name = text or own_name if name is None else name
    if not (isinstance(name, str) and 0 < len(name.strip()) <= _LONGEST_NAME):
        raise InputError(f"methods: a name must be short text, not {name!r}")
    return MethodSpec(name, target, text)


def default_pairs(specs: Iterable[MethodSpec]) -> list[tuple[str, str]]:
    """Return the (method, baseline) pairs of names that a report compares by default.

    The user's own planners are compared with the other methods. If that gives no pair, every
    method is compared with `per-user`, the steering that gNBs use today. Failing that,
    `coordinated` and the CRAB methods are compared with the others, or else the first method.
    """
    specs = list(specs)
    custom = [each for each in specs if not (each.builtin or each.stored)]
    not_per_user = [each for each in specs if each.builtin != "per-user"]
    ours = [each for each in specs if (each.builtin or "").startswith(("crab", "coordinated"))]
    for chosen in custom, not_per_user, ours, specs[:1]:
        names = [each.name for each in chosen]
        if pairs := [(a, b.name) for a in names for b in specs if b.name not in names]:
            return pairs
    return []
