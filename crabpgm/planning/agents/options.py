"""The options that the methods without a centre share."""

import difflib
import numbers
from collections.abc import Iterable

from pydantic import Field, field_validator

from crabpgm.errors import InputError
from crabpgm.planning.options import HorizonOptions
from crabpgm.radio.network import Network


class AgentOptions(HorizonOptions):
    exchanges: int = Field(default=100, ge=0, le=10**6)
    loss: float = Field(default=0.0, ge=0, le=1)
    delay: int = Field(default=0, ge=0, le=10**6)
    down: tuple[str, ...] = ()
    copies: int = Field(default=8, ge=1, le=10**4)
    moves: int = Field(ge=1, le=10**5)
    heat: float = Field(ge=0, le=100)
    activation: float = Field(default=0.9, gt=0, le=1)

    @field_validator("down", mode="before")
    @classmethod
    def _as_ids(cls, value: object) -> object:
        """From text with commas, one id, or a collection of ids, which may be whole numbers."""
        if isinstance(value, str):
            return [name.strip() for name in value.split(",") if name.strip()]
        if not isinstance(value, Iterable):
            value = [] if value is None else [value]
        ids = [str(one) if isinstance(one, numbers.Integral) else one for one in value]
        return sorted(ids, key=str) if isinstance(value, set | frozenset) else ids


def check_down(network: Network, options: AgentOptions) -> None:
    known = set(network.gnb_ids)
    for name in options.down:
        if name not in known:
            close = difflib.get_close_matches(name, network.gnb_ids, 1)
            hint = f"; did you mean {close[0]!r}?" if close else ""
            raise InputError(f"down: gNB {name!r} is not in the network{hint}")
