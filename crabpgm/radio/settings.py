"""The `radio` and `channel` settings of a network, with their defaults and limits."""

import math
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

THERMAL_NOISE_DBM_PER_HZ = -174.0
_SUBCARRIERS_PER_BLOCK = 12
_BEAMWIDTH_TIMES_ELEMENTS_DEG = 102.0


def elements_for(width_deg: float) -> int:
    """N, for a beam of this half-power width formed by N × N elements."""
    return round(_BEAMWIDTH_TIMES_ELEMENTS_DEG / width_deg)


class RadioSettings(BaseModel):
    """What every gNB and vehicle in a network has in common."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    carrier_ghz: float = Field(default=52.0, ge=0.1, le=1000)
    resource_blocks: int = Field(default=264, ge=1, le=100_000)
    subcarrier_spacing_khz: float = Field(default=120.0, ge=1, le=100_000)
    tx_power_dbm: float = Field(default=33.0, ge=-100, le=100)
    noise_figure_db: float = Field(default=7.0, ge=0, le=100)
    gnb_array: int = Field(default=64, ge=1, le=1024)
    vehicle_array: int = Field(default=8, ge=1, le=1024)
    max_beams: int = Field(default=4, ge=1, le=64)
    beamwidths_deg: tuple[Annotated[float, Field(ge=0.01, le=180)], ...] = Field(
        default=(5.0, 10.0, 15.0), min_length=1, max_length=64
    )
    direction_step_deg: float = Field(default=1.0, gt=0, le=360)
    range_m: float = Field(default=400.0, gt=0, le=1e6)
    rate: Literal["cqi", "shannon"] = "cqi"
    comp_gnbs: int = Field(default=1, ge=1, le=16)

    @model_validator(mode="after")
    def _beams_fit_the_array(self) -> Self:
        for width in self.beamwidths_deg:
            if (side := elements_for(width)) > self.gnb_array:
                raise ValueError(
                    f"beamwidths_deg: a {width:g}° beam is too narrow for the array: it needs "
                    f"{side} × {side} elements and gnb_array is {self.gnb_array}"
                )
        return self

    @property
    def bandwidth_hz(self) -> float:
        return self.resource_blocks * _SUBCARRIERS_PER_BLOCK * self.subcarrier_spacing_khz * 1e3

    @property
    def power_over_noise(self) -> float:
        """A gNB's transmit power in units of the receiver's noise power."""
        noise_dbm = (
            THERMAL_NOISE_DBM_PER_HZ + self.noise_figure_db + 10 * math.log10(self.bandwidth_hz)
        )
        return math.pow(10, (self.tx_power_dbm - noise_dbm) / 10)


class ChannelSettings(BaseModel):
    """Which channel model joins gNBs to zones. `seed` drives the `3gpp` model's draws."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    model: Literal["direct", "3gpp", "paths"] = "direct"
    seed: int = Field(default=0, ge=0, lt=2**63)
