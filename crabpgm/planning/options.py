"""Each method's options, with their defaults and limits."""

import difflib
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


class CrabOptions(GraphOptions):
    candidates: int | None = Field(default=None, ge=2)
    decision: Literal["sample", "most-probable"] = "sample"
    damping: float = Field(default=0.5, ge=0, lt=1)
    max_iterations: int = Field(default=50, ge=1)


class SearchOptions(Options):
    """What the methods that improve a plan step by step take, besides a plan to start from."""

    horizon_s: float = Field(default=0.0, ge=0, le=3600)
    sweeps: int | None = Field(default=None, ge=1, le=10**9)
    moves: int = Field(default=40, ge=1, le=10**4)
    heat: float | None = Field(default=None, ge=0, le=100)


class CrabPlusOptions(SearchOptions, GraphOptions):
    candidates: int = Field(default=16, ge=2, le=32)
    plans: int | None = Field(default=None, ge=2, le=10**4)
    rounds: int | None = Field(default=None, ge=1, le=10**9)


class AnnealOptions(SearchOptions):
    chains: int | None = Field(default=None, ge=1, le=10**4)


class DbscanOptions(Options):
    eps_m: float = Field(default=12.0, gt=0)
    min_vehicles: int = Field(default=1, ge=1)
    width_deg: float = Field(default=10.0, gt=0, le=180)
    min_snr_db: float = Field(default=35.0, ge=-100, le=200)


class CawbmOptions(Options):
    beams: int = Field(default=4, ge=1)
    min_snr_db: float = Field(default=40.0, ge=-100, le=200)


Kind = TypeVar("Kind", bound=Options)


def parse_options(kind: type[Kind], given: Mapping[str, Any], owner: str) -> Kind:
    """Raises `InputError` for a wrong value, or for an option that `owner` does not have."""
    for name in given.keys() - kind.model_fields.keys():
        close = difflib.get_close_matches(name, kind.model_fields, 1, 0.75)
        hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(kind.model_fields)}"
        raise InputError(f"{owner} has no option {name!r}; {hint}")
    try:
        return kind(**given)
    except ValidationError as error:
        fault = error.errors()[0]
        cause = fault["msg"].removeprefix("Input ")
        raise InputError(f"{fault['loc'][0]}: {cause}, not {fault['input']!r}") from None
