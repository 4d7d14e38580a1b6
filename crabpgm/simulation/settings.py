"""The settings of a simulation, with their defaults and limits."""

import difflib
from collections.abc import Iterable
from typing import Any, Literal

from pydantic import Field, field_validator

from crabpgm.errors import InputError
from crabpgm.planning.options import Options, parse_options
from crabpgm.planning.registry import METHODS
from crabpgm.planning.solver import check_options, option_names

PAPER_METHODS = ("crab", "crab-plus", "dbscan", "cawbm")

_SET_BY_THE_SIMULATOR = {*Options.model_fields, "start", "horizon_s"}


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

    @field_validator("methods", mode="before")
    @classmethod
    def _split(cls, value: object) -> object:
        names = value.replace(",", " ").lower().split() if isinstance(value, str) else value
        return tuple(dict.fromkeys(names)) if isinstance(names, list | tuple) else names

    def options_of(self, method: str) -> dict[str, Any]:
        """The planner options that reach a method. `method.name` overrides a plain `name`."""
        chosen: dict[str, Any] = {}
        for name in settable_options(method):
            for key in (name, f"{method}.{name}"):
                if key in self.options:
                    chosen[name] = self.options[key]
        return chosen


def settable_options(method: str) -> list[str]:
    return [name for name in option_names(method) if name not in _SET_BY_THE_SIMULATOR]


def parse_settings(**given: Any) -> Settings:
    """Raises `InputError` for a wrong value, an unknown method, or an option that none takes."""
    settings = parse_options(Settings, given, "a simulation")
    if not settings.methods:
        raise InputError(f"methods: name at least one of {', '.join(METHODS)}")
    for method in settings.methods:
        check_options(method, settings.options_of(method))
    plain = [name for method in settings.methods for name in settable_options(method)]
    dotted = [f"{m}.{name}" for m in settings.methods for name in settable_options(m)]
    for name in settings.options:
        if name not in plain and name not in dotted:
            raise InputError(
                f"none of the methods ({', '.join(settings.methods)}) has an option {name!r}; "
                f"{_hint(name, dotted if '.' in name else plain)}"
            )
    return settings


def _hint(name: str, known: Iterable[str]) -> str:
    known = list(dict.fromkeys(known))
    close = difflib.get_close_matches(name, known, 1, 0.7)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"
