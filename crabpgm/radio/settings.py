"""The `radio` and `channel` settings of a network, with their defaults and limits."""

import math
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_serializer, model_validator

THERMAL_NOISE_DBM_PER_HZ = -174.0
_SUBCARRIERS_PER_BLOCK = 12
_BEAMWIDTH_TIMES_ELEMENTS_DEG = 102.0


def elements_for(width_deg: float) -> int:
    """Return N, where N × N antenna elements form a beam of this half-power width."""
    return round(_BEAMWIDTH_TIMES_ELEMENTS_DEG / width_deg)


class _Settings(BaseModel):
    """A frozen group of settings, whose dump omits newer keys that are at their defaults."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    _BEYOND_FORMAT_1: ClassVar[tuple[str, ...]] = ()
    """Keys that a dump leaves out at their defaults, so that older releases can still read it."""

    @model_serializer(mode="wrap")
    def _dump(self, standard: Any) -> Any:
        """Serialise the settings, leaving out the newer keys that are at their defaults.

        `standard` is pydantic's own serialiser.
        """
        dump = standard(self)
        for name in self._BEYOND_FORMAT_1:
            if getattr(self, name) == type(self).model_fields[name].default:
                dump.pop(name, None)
        return dump


class RadioSettings(_Settings):
    """What every gNB and vehicle in a network has in common."""

    _BEYOND_FORMAT_1 = ("geometry", "elevations_deg", "sidelobe_floor_db", "tracking_overhead")

    carrier_ghz: float = Field(default=52.0, ge=0.1, le=1000, description="The carrier frequency.")
    resource_blocks: int = Field(
        default=264, ge=1, le=100_000, description="The bandwidth, in blocks of 12 subcarriers."
    )
    subcarrier_spacing_khz: float = Field(
        default=120.0, ge=1, le=100_000, description="The width of a subcarrier."
    )
    tx_power_dbm: float = Field(
        default=33.0,
        ge=-100,
        le=100,
        description="Each gNB's power, split equally among its active beams.",
    )
    noise_figure_db: float = Field(
        default=7.0, ge=0, le=100, description="What a vehicle's receiver adds to thermal noise."
    )
    gnb_array: int = Field(
        default=64, ge=1, le=1024, description="Elements along one side of a gNB's square array."
    )
    vehicle_array: int = Field(
        default=8, ge=1, le=1024, description="Elements along one side of a vehicle's square array."
    )
    max_beams: int = Field(
        default=4, ge=1, le=64, description="The most beams that a gNB emits at once."
    )
    beamwidths_deg: tuple[Annotated[float, Field(ge=0.01, le=180)], ...] = Field(
        default=(5.0, 10.0, 15.0),
        min_length=1,
        max_length=64,
        description="The widths on offer. Width α takes N × N elements, N = round(102 / α).",
    )
    direction_step_deg: float = Field(
        default=1.0, gt=0, le=360, description="Beams point at multiples of this."
    )
    range_m: float = Field(
        default=400.0,
        gt=0,
        le=1e6,
        description="Past this distance there is neither service nor interference.",
    )
    rate: Literal["cqi", "cqi-256", "shannon"] = Field(
        default="cqi",
        description="Efficiency from CQI table 1 (64-QAM) or 2 (256-QAM), or log2(1 + SINR).",
    )
    comp_gnbs: int = Field(
        default=1, ge=1, le=16, description="The most gNBs that serve a zone together."
    )
    geometry: Literal["planar", "3d"] = Field(
        default="planar", description="Whether heights, elevations and the tilt of beams count."
    )
    elevations_deg: tuple[Annotated[float, Field(ge=-90, le=90)], ...] = Field(
        default=tuple(map(float, range(0, -31, -2))),
        min_length=1,
        max_length=181,
        description="The tilts on offer in three dimensions. Positive is above the horizon.",
    )
    sidelobe_floor_db: float | None = Field(
        default=None,
        ge=0,
        le=200,
        description="An array's gain is at most this far below its peak. Null: perfect nulls.",
    )
    tracking_overhead: float = Field(
        default=0.0,
        ge=0,
        lt=1,
        description="The share of time that a schedule loses to measuring beams.",
    )

    @model_validator(mode="after")
    def _beams_fit_the_array(self) -> Self:
        """Raise `ValueError` if a beam width needs more elements than the gNB's array has."""
        for width in self.beamwidths_deg:
            if (side := elements_for(width)) > self.gnb_array:
                raise ValueError(
                    f"beamwidths_deg: a {width:g}° beam is too narrow for the array: it needs "
                    f"{side} × {side} elements and gnb_array is {self.gnb_array}"
                )
        return self

    @property
    def spatial(self) -> bool:
        """Whether the geometry has three dimensions."""
        return self.geometry == "3d"

    @property
    def sidelobe_floor(self) -> float:
        """An array's least power gain as a fraction of its peak, or 0 with perfect nulls."""
        return 0.0 if self.sidelobe_floor_db is None else 10 ** (-self.sidelobe_floor_db / 10)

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


class ChannelSettings(_Settings):
    """Which channel model joins gNBs to zones."""

    _BEYOND_FORMAT_1 = ("coherent",)

    model: Literal["direct", "3gpp", "paths"] = Field(
        default="direct", description="Where the paths between gNBs and zones come from."
    )
    seed: int = Field(
        default=0, ge=0, lt=2**63, description="Settles the random draws of the 3gpp model."
    )
    coherent: bool = Field(
        default=True,
        description="Whether a link's paths add with their phases. If not, their powers add.",
    )


SETTING_DEFAULTS = {
    name: field.default
    for model in (RadioSettings, ChannelSettings)
    for name, field in model.model_fields.items()
}
"""The default of every radio and channel setting. No name is in both groups."""
