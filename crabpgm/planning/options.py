"""The options that several methods share, with their defaults and limits."""

import math
from collections.abc import Mapping
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from crabpgm.errors import InputError
from crabpgm.radio.rates import DEFAULT_FAIRNESS
from crabpgm.radio.settings import SETTING_DEFAULTS
from crabpgm.support.spelling import closest_match

DEFAULT_SLOTS = 80
"""The slots of one 10 ms radio frame, at a subcarrier spacing of 120 kHz."""
MAX_SLOTS = 10_000


class Options(BaseModel):
    """The options that every planning method takes."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    seed: int = Field(default=0, ge=0, lt=2**63)
    fairness: float = Field(default=DEFAULT_FAIRNESS, ge=0, le=1e6)
    time_limit_s: float | None = Field(default=None, gt=0)
    position_error_m: float = Field(default=0.0, ge=0, le=1000)

    def recorded(self) -> dict[str, Any]:
        """Return the options that a plan file records: those that are set and fit in JSON."""
        values = {name: list(value) if isinstance(value, tuple) else value for name, value in self}
        if not self.position_error_m:
            del values["position_error_m"]
        return {name: value for name, value in values.items() if _is_simple(value)}


def _is_simple(value: object) -> bool:
    """Return whether a value is text, a finite number, or a list of such values."""
    if isinstance(value, list):
        return all(map(_is_simple, value))
    return isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))


class GraphOptions(Options):
    """The options that decide which gNBs are joined in the interaction graph."""

    criteria: tuple[Literal["coverage", "distance", "los"], ...] = Field(
        default=("coverage",), min_length=1
    )
    combine: Literal["all", "any"] = "all"
    overlap: float = Field(default=0.15, ge=0, le=1)
    distance_m: float = Field(default=400.0, ge=0)

    @field_validator("criteria", mode="before")
    @classmethod
    def _split(cls, value: object) -> object:
        """Split a command line's "coverage,los" into a list of criteria."""
        return value.replace(",", " ").lower().split() if isinstance(value, str) else value


class CompileOptions(GraphOptions):
    """The options that turn a network into the MRF of the CRAB paper."""

    candidates: int | None = Field(default=None, ge=2)


class HorizonOptions(Options):
    """The options of a method that can plan for where the vehicles will be."""

    horizon_s: float = Field(default=0.0, ge=0, le=3600)


class ScheduleOptions(HorizonOptions):
    """The options that every method of making schedules takes."""

    slots: int = Field(default=DEFAULT_SLOTS, ge=1, le=MAX_SLOTS)


class SearchOptions(HorizonOptions):
    """The options of the methods that improve a plan by simulated annealing.

    `sweeps` counts passes over the gNBs, `moves` the Metropolis moves for each gNB in a pass,
    `heat` scales the starting temperature, and `copies` counts the scenarios of position error.
    """

    sweeps: int | None = Field(default=None, ge=1, le=10**9)
    moves: int = Field(default=40, ge=1, le=10**4)
    heat: float | None = Field(default=None, ge=0, le=100)
    copies: int | None = Field(default=None, ge=1, le=10**4)


OptionsT = TypeVar("OptionsT", bound=Options)


def parse_options(kind: type[OptionsT], given: Mapping[str, Any], owner: str) -> OptionsT:
    """Validate `given` as options of this kind, or raise `InputError` naming their `owner`."""
    takes_any = kind.model_config["extra"] == "allow"
    for name in () if takes_any else given.keys() - kind.model_fields.keys():
        refuse_network_setting(name, given[name])
        close = closest_match(name, kind.model_fields, 0.75)
        if not close and (setting := closest_match(name, SETTING_DEFAULTS, 0.85)):
            refuse_network_setting(setting, given[name])
        hint = f"did you mean {close!r}?" if close else f"it has {', '.join(kind.model_fields)}"
        raise InputError(f"{owner} has no option {name!r}; {hint}")
    try:
        return kind(**given)
    except ValidationError as error:
        fault = error.errors()[0]
        if fault["type"] == "missing":
            raise InputError(f"{owner} needs the option {fault['loc'][0]!r}") from None
        cause = fault["msg"].removeprefix("Input ")
        raise InputError(f"{fault['loc'][0]}: {cause}, not {fault['input']!r}") from None


def refuse_network_setting(name: str, value: object) -> None:
    """Raise `InputError`, pointing to `--set`, if an unknown option is a setting of the network."""
    if name.removeprefix("radio.").removeprefix("channel.") in SETTING_DEFAULTS:
        raise InputError(
            f"{name} is a setting of the network, not an option of a method; change it with "
            f"--set {name}={value}, or in Python with network.with_settings"
        )
