"""Defines the settings of a simulation, and routes each option to the methods that accept it."""

from collections.abc import Iterable
from typing import Any, Literal

from pydantic import Field, InstanceOf

from crabpgm.errors import InputError
from crabpgm.planning.options import Options, parse_options, refuse_network_setting
from crabpgm.planning.solver import check_options, option_names
from crabpgm.simulation.method_specs import MethodSpec, PlanReader, parse_methods
from crabpgm.support.spelling import closest_match

PAPER_METHODS = ("crab", "crab-plus", "dbscan", "cawbm")

_SET_BY_THE_SIMULATOR = {*Options.model_fields, "start", "horizon_s"}
_RECORDED_IF_SET = ("position_error_m", "plan_for_error", "redraw_s", "forecast", "warm_start")
"""These settings are recorded only if they differ from their defaults, which keeps the keys of
stored sweep runs valid.
"""
PER_METHOD = ("fairness", "time_limit_s", *_RECORDED_IF_SET)
"""The `options` of a simulation may override these settings for a single method."""


class SimulationSettings(Options):
    """These settings, with the network and the trace, determine a simulation. See `simulate`."""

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
    specs: tuple[InstanceOf[MethodSpec], ...] = Field(default=(), exclude=True, repr=False)
    """The specs say which planner or stored plan each name in `methods` stands for."""

    def recorded(self) -> dict[str, Any]:
        """Return the settings as JSON values, in the form that `simulate` takes as keywords."""
        unset = {
            n
            for n in _RECORDED_IF_SET
            if getattr(self, n) == SimulationSettings.model_fields[n].default
        }
        values = self.model_dump(mode="json", exclude={*unset, "options"})
        options = {name: _json_safe(value) for name, value in self.options.items()}
        return values | {"methods": list(map(str, self.specs)), "options": options}

    def changed(self, **changes: Any) -> "SimulationSettings":
        """Return a validated copy of the settings with the given fields replaced."""
        return parse_options(SimulationSettings, dict(self) | changes, "a simulation")

    def for_method(self, spec: MethodSpec) -> "SimulationSettings":
        """Return the settings of one method: with its overrides applied, and only its options."""
        own = self._options_for(spec, PER_METHOD)
        options = self._options_for(spec, planner_options(spec))
        own = {name: value for name, value in own.items() if name not in options}
        return self.changed(methods=[spec.name], specs=[spec], options=options, **own)

    def _options_for(self, spec: MethodSpec, names: Iterable[str]) -> dict[str, Any]:
        """Return the values that `options` gives to the named options for one method."""
        return {
            name: self.options[key]
            for name in names
            for key in option_keys(spec, name)
            if key in self.options
        }


def _json_safe(value: Any) -> Any:
    """Convert an option's value to a JSON value, using `repr` for objects that JSON cannot hold."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return list(map(_json_safe, value))
    finite = isinstance(value, float) and value - value == 0
    return value if finite or isinstance(value, str | int | None) else repr(value)


def planner_options(spec: MethodSpec) -> list[str]:
    """Return the names of a method's options that the user, and not the simulator, may set."""
    return [name for name in option_names(spec.method) if name not in _SET_BY_THE_SIMULATOR]


def option_keys(spec: MethodSpec, option: str) -> list[str]:
    """Return the keys that set one option of a method, from lowest to highest precedence.

    The qualified key `method.name` overrides the plain key `name`.
    """
    return [form for key in (option, f"{spec.name}.{option}") for form in (key.lower(), key)]


def parse_settings(
    methods: Any = PAPER_METHODS, *, read_plan: PlanReader | None = None, **given: Any
) -> SimulationSettings:
    """Validate the methods and keyword arguments of `simulate`, and return them as settings.

    An invalid value, an unknown method, or an option that no method takes raises `InputError`.
    """
    specs = parse_methods(methods, read_plan)
    given |= {"methods": [each.name for each in specs], "specs": specs}
    settings = parse_options(SimulationSettings, given, "a simulation")
    check_keys(specs, settings.options)
    return settings


def settings_by_method(settings: SimulationSettings) -> list[SimulationSettings]:
    """Return each method's own settings, after validating its planner's options."""
    each = [settings.for_method(spec) for spec in settings.specs]
    for own in each:
        check_options(own.specs[0].method, own.options)
    return each


def check_keys(
    specs: Iterable[MethodSpec], keys: Iterable[str], others: Iterable[str] = ()
) -> None:
    """Raise `InputError` for an option key that none of the methods accepts.

    `others` are further names that the message may suggest for a misspelt key.
    """
    specs = list(specs)
    known = [
        key
        for spec in specs
        for name in (*planner_options(spec), *PER_METHOD)
        for key in option_keys(spec, name)
    ]
    for key in keys:
        if key not in known:
            refuse_network_setting(key, "VALUE")
            alike = [other for other in known if ("." in other) == ("." in key)]
            raise InputError(
                f"none of the methods ({', '.join(each.name for each in specs)}) has an option "
                f"{key!r}; {_hint(key, alike, others)}"
            )


def _hint(name: str, known: Iterable[str], others: Iterable[str]) -> str:
    """Return the end of an error message: the closest known name, or else a list of them all."""
    known = list(dict.fromkeys(known))
    close = closest_match(name, [*known, *others], 0.7)
    return f"did you mean {close!r}?" if close else f"choose from {', '.join(known)}"
