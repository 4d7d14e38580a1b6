"""The settings of a simulation, with their defaults and limits."""

import difflib
from collections.abc import Iterable
from typing import Any, Literal

from pydantic import Field, InstanceOf

from crabpgm.errors import InputError
from crabpgm.planning.options import Options, parse_options
from crabpgm.planning.solver import check_options, option_names
from crabpgm.simulation.entrants import Entrant, PlanReader, enter

PAPER_METHODS = ("crab", "crab-plus", "dbscan", "cawbm")

_SET_BY_THE_SIMULATOR = {*Options.model_fields, "start", "horizon_s"}
_RECORDED_IF_SET = ("position_error_m", "plan_for_error", "redraw_s", "forecast", "warm_start")
PER_METHOD = ("fairness", "time_limit_s", *_RECORDED_IF_SET)
"""The settings that `options` may change for one method."""


class Settings(Options):
    """Everything that settles a simulation, besides the network and the trace. See `simulate`."""

    methods: tuple[str, ...] = PAPER_METHODS
    channel: Literal["direct", "3gpp", "paths"] | None = None
    start_s: float | None = None
    duration_s: float | None = Field(default=None, ge=1e-4)
    period_s: float = Field(default=1.0, ge=1e-4, le=3600)
    step_s: float = Field(default=0.01, ge=1e-4, le=3600)
    memory_s: float = Field(default=0.1, ge=1e-4, le=3600)
    zone_size_m: float | None = Field(default=None, ge=1e-3, le=1e6)
    options: dict[str, Any] = Field(default_factory=dict)
    redraw_s: float | None = Field(default=None, ge=1e-4, le=3600)
    forecast: bool = True
    warm_start: bool = True
    plan_for_error: bool = True
    entrants: tuple[InstanceOf[Entrant], ...] = Field(default=(), exclude=True, repr=False)
    """What each name in `methods` stands for."""

    def recorded(self) -> dict[str, Any]:
        """As JSON holds them, and as `simulate` takes them."""
        unset = {
            n for n in _RECORDED_IF_SET if getattr(self, n) == Settings.model_fields[n].default
        }
        values = self.model_dump(mode="json", exclude={*unset, "options"})
        options = {name: _plain(value) for name, value in self.options.items()}
        return values | {"methods": list(map(str, self.entrants)), "options": options}

    def changed(self, **changes: Any) -> "Settings":
        """A checked copy."""
        return parse_options(Settings, dict(self) | changes, "a simulation")

    def alone(self, entrant: Entrant) -> "Settings":
        """The settings for one method: its own values, and the options that reach its planner."""
        own = self._chosen(entrant, PER_METHOD)
        options = self._chosen(entrant, planner_options(entrant))
        own = {name: value for name, value in own.items() if name not in options}
        return self.changed(methods=[entrant.name], entrants=[entrant], options=options, **own)

    def _chosen(self, entrant: Entrant, names: Iterable[str]) -> dict[str, Any]:
        return {
            name: self.options[key]
            for name in names
            for key in keys_of(entrant, name)
            if key in self.options
        }


def _plain(value: Any) -> Any:
    """A user's planner may take any object as an option."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    finite = isinstance(value, float) and value - value == 0
    return value if finite or isinstance(value, str | int | None) else repr(value)


def planner_options(entrant: Entrant) -> list[str]:
    return [name for name in option_names(entrant.method) if name not in _SET_BY_THE_SIMULATOR]


def keys_of(entrant: Entrant, option: str) -> list[str]:
    """The keys that set a method's option. A later one overrides: `method.name` a plain `name`."""
    return [form for key in (option, f"{entrant.name}.{option}") for form in (key.lower(), key)]


def parse_settings(
    methods: Any = PAPER_METHODS, *, read_plan: PlanReader | None = None, **given: Any
) -> Settings:
    """Raises `InputError` for a wrong value, an unknown method, or an option that none takes."""
    entrants = enter(methods, read_plan)
    given |= {"methods": [each.name for each in entrants], "entrants": entrants}
    settings = parse_options(Settings, given, "a simulation")
    check_keys(entrants, settings.options)
    return settings


def apart(settings: Settings) -> list[Settings]:
    """Each method's own settings, with its planner's options checked."""
    each = [settings.alone(entrant) for entrant in settings.entrants]
    for own in each:
        check_options(own.entrants[0].method, own.options)
    return each


def check_keys(entrants: Iterable[Entrant], keys: Iterable[str]) -> None:
    """Refuses an option that no method takes."""
    entrants = list(entrants)
    known = [
        key
        for entrant in entrants
        for name in (*planner_options(entrant), *PER_METHOD)
        for key in keys_of(entrant, name)
    ]
    for key in keys:
        if key not in known:
            alike = [other for other in known if ("." in other) == ("." in key)]
            raise InputError(
                f"none of the methods ({', '.join(each.name for each in entrants)}) has an option "
                f"{key!r}; {_hint(key, alike)}"
            )


def _hint(name: str, known: Iterable[str]) -> str:
    known = list(dict.fromkeys(known))
    close = difflib.get_close_matches(name, known, 1, 0.7)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"
