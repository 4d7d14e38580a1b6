"""The options that several methods share, with their defaults and limits."""

import difflib
import math
from collections.abc import Mapping
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from crabpgm.errors import InputError
from crabpgm.radio.rates import DEFAULT_FAIRNESS


class Options(BaseModel):
    """What every method takes."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    seed: int = Field(default=0, ge=0, lt=2**63)
    fairness: float = Field(default=DEFAULT_FAIRNESS, ge=0, le=1e6)
    time_limit_s: float | None = Field(default=None, gt=0)
    position_error_m: float = Field(default=0.0, ge=0, le=1000)

    def recorded(self) -> dict[str, Any]:
        """As a plan keeps them: those with a value, if JSON can hold it."""
        values = {name: list(value) if isinstance(value, tuple) else value for name, value in self}
        if not self.position_error_m:
            del values["position_error_m"]
        return {name: value for name, value in values.items() if _is_simple(value)}


def _is_simple(value: object) -> bool:
    if isinstance(value, list):
        return all(map(_is_simple, value))
    return isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))


class GraphOptions(Options):
    """Which gNBs are joined in the interaction graph."""

    criteria: tuple[Literal["coverage", "distance", "los"], ...] = Field(
        default=("coverage",), min_length=1
    )
    combine: Literal["all", "any"] = "all"
    overlap: float = Field(default=0.15, ge=0, le=1)
    distance_m: float = Field(default=400.0, ge=0)

    @field_validator("criteria", mode="before")
    @classmethod
    def _split(cls, value: object) -> object:
        return value.replace(",", " ").lower().split() if isinstance(value, str) else value


class CompileOptions(GraphOptions):
    """How a network becomes the paper's MRF."""

    candidates: int | None = Field(default=None, ge=2)


class HorizonOptions(Options):
    """What a planner that may look ahead takes."""

    horizon_s: float = Field(default=0.0, ge=0, le=3600)


class SearchOptions(HorizonOptions):
    """What the methods that improve a plan step by step take, besides a plan to start from."""

    sweeps: int | None = Field(default=None, ge=1, le=10**9)
    moves: int = Field(default=40, ge=1, le=10**4)
    heat: float | None = Field(default=None, ge=0, le=100)
    copies: int | None = Field(default=None, ge=1, le=10**4)


Kind = TypeVar("Kind", bound=Options)


def parse_options(kind: type[Kind], given: Mapping[str, Any], owner: str) -> Kind:
    """Raises `InputError` for a wrong value, or for an option that `owner` does not have."""
    takes_any = kind.model_config["extra"] == "allow"
    for name in () if takes_any else given.keys() - kind.model_fields.keys():
        close = difflib.get_close_matches(name, kind.model_fields, 1, 0.75)
        hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(kind.model_fields)}"
        raise InputError(f"{owner} has no option {name!r}; {hint}")
    try:
        return kind(**given)
    except ValidationError as error:
        fault = error.errors()[0]
        if fault["type"] == "missing":
            raise InputError(f"{owner} needs the option {fault['loc'][0]!r}") from None
        cause = fault["msg"].removeprefix("Input ")
        raise InputError(f"{fault['loc'][0]}: {cause}, not {fault['input']!r}") from None
