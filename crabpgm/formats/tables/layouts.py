"""Declares the columns of each kind of table, for both the readers and the JSON Schemas."""

import functools
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from crabpgm.formats import limits
from crabpgm.formats.keys import normalised_key


@dataclass(frozen=True)
class Column:
    """A column of a table, or a key of the objects in a JSON list."""

    name: str
    description: str
    kind: Literal["id", "number", "whole", "height", "numbers", "list", "text"] = "number"
    """Text is left as it is written, and its header may end in a unit in brackets."""
    bounds: tuple[float, float] = (-1e6, 1e6)
    required: bool = False
    default: float | None = None
    aliases: tuple[str, ...] = ()
    """Other names for it, best first. They count only where its own name is absent."""
    guessed: bool = True
    """Whether a key that is nearly its name is taken for a slip, and refused."""
    pattern: str = ""
    """Matches the letters of still other names, for when none of those above is there."""
    header: str | None = None
    """If the user names its header, that is the only one."""

    @functools.cached_property
    def spellings(self) -> list[str]:
        names = (self.name, *self.aliases) if self.header is None else (self.header,)
        return [normalised_key(name) or name for name in names]


@dataclass(frozen=True)
class TableLayout:
    """The columns of one kind of table, and the greatest number of rows that it may have."""

    plural: str
    columns: tuple[Column, ...]
    limit: int
    advice: str = "split the area into several networks"
    loose: bool = False
    """Whether people make such lists for other ends: then any position is enough for a header,
    and the cells of every column are kept."""

    def __getitem__(self, name: str) -> Column:
        return next(column for column in self.columns if column.name == name)

    def check_count(self, where: str, count: int) -> None:
        """Raise `TooLargeError` if a table of this kind may not have `count` rows."""
        limits.check_count(where, count, self.limit, self.plural, self.advice)

    def is_met_by(self, names: Collection[str]) -> bool:
        """Return whether the named columns are enough to read a table of this kind."""
        return any(set(needed).issubset(names) for needed in self.needs)

    @property
    def needs(self) -> list[list[str]]:
        """The alternative sets of required columns: a position is x and y, or lat and lon."""
        if self.loose:
            return [["x", "y"], ["lat", "lon"], ["position"]]
        names = [column.name for column in self.columns if column.required]
        return [[*names, "x", "y"], [*names, "lat", "lon"]] if _X in self.columns else [names]


def _id(description: str, *aliases: str, name: str = "id") -> Column:
    """Declare a required column of ids."""
    return Column(name, description, "id", required=True, aliases=aliases)


def _angle(name: str, description: str) -> Column:
    """Declare a required column of angles, whose header may leave out `_deg`."""
    return Column(name, description, required=True, aliases=(name.removesuffix("_deg"),))


def _elevation(end: str, description: str) -> Column:
    """Declare the optional column of a path's elevation at its departure or its arrival."""
    name = f"{end}_elevation"
    return Column(
        f"{name}_deg", description, bounds=(-90, 90), default=0, aliases=(name,), guessed=False
    )


def _height(default: float) -> Column:
    """Declare the column of antenna heights, with the height in metres that a blank stands for."""
    return Column(
        "z",
        "The antenna's height above the ground, in metres.",
        "height",
        (0, limits.MAX_HEIGHT_M),
        default=default,
        aliases=("z_m", "antenna_height", "antenna_height_m", "height", "height_m"),
        guessed=False,
        pattern=(
            "(z|agl|(antenna|ant|mast|tower|pole|site|cell|sector|mounting|vehicle)?"
            "(height|ht|hgt)|antennenhöhe|挂高|天线挂高)(agl|aboveground)?(in)?"
            "(m|metres|meters|ft|feet)?(agl)?"
        ),
    )


def _axis(name: str, compass: str, others: str) -> Column:
    """Declare the column x or y, which may also be headed by `compass` or the pattern `others`."""
    units = (f"{word}_{unit}" for word in (name, compass) for unit in ("m", "metres", "meters"))
    aliases = (*units, compass, f"vehicle_{name}", f"{name}_coord")
    pattern = f"{_FILLER}({others}|{compass}s?){_FILLER}"
    return Column(name, "Metres.", bounds=_PLANE, aliases=aliases, pattern=pattern)


def _degrees(name: str, side: str, most: float, words: tuple[str, ...], others: str) -> Column:
    """Declare the column lat or lon, which counts up to `most` degrees towards `side`."""
    units = (f"{word}_{unit}" for word in (name, *words) for unit in ("deg", "degrees", "wgs84"))
    names, axis = "|".join([name, *words, others]), "y" if name == "lat" else "x"
    return Column(
        name,
        f"WGS 84 degrees {side}.",
        bounds=(-most, most),
        aliases=(*words, *units),
        pattern=f"{axis}?{_FILLER}({names}){_FILLER}{axis}?({side}|{side[0]})?",
    )


_FILLER = (
    "(site|cell|sector|antenna|tower|station|vehicle|gps|geo|pos|position|location|utm|"
    "wgs|wgs84|etrs89|nad83|gda94|gda2020|epsg4326|"
    "coord|coordinates?|in|decimal|dec|dd|dms|d|deg|degrees?){0,3}"
)
"""Words that may stand around a coordinate's name, and do not change its meaning."""
_PLANE = (-limits.MAX_COORDINATE_M, limits.MAX_COORDINATE_M)
_SPEEDS = (-limits.MAX_SPEED_MPS, limits.MAX_SPEED_MPS)
_X = _axis("x", "easting", "x|rechtswert|ostwert")
POSITION = (
    _X,
    _axis("y", "northing", "y|hochwert|nordwert"),
    _degrees(
        "lat",
        "north",
        90,
        ("latitude",),
        "latitud|latitudine|breite|breitengrad|широта|纬度|緯度|위도",
    ),
    _degrees(
        "lon",
        "east",
        180,
        ("longitude", "lng", "long"),
        "longitud|longitudine|länge|längengrad|долгота|经度|經度|経度|경도",
    ),
)
VELOCITY = (
    Column("vx_mps", "Velocity along +x.", bounds=_SPEEDS, default=0, aliases=("vx",)),
    Column("vy_mps", "Velocity along +y.", bounds=_SPEEDS, default=0, aliases=("vy",)),
)
SITE_NAMES = (
    *("gnb", "gnb_id", "site_id", "site"),
    *(
        f"{site}_{word}"
        for word in ("id", "code", "ref", "reference", "no", "nr", "number", "", "name")
        for site in ("site", "gnb", "gnodeb", "enb", "enodeb", "bts", "base_station", "station")
    ),
    *(f"{site}_{word}" for site in ("tower", "mast", "standort") for word in ("id", "name")),
    "standort",
)
_GNB_ID = _id("The gNB's name.", *SITE_NAMES[:4], "name", *SITE_NAMES[4:])
_BEAM = (
    _angle("direction_deg", "Where the beam points, counter-clockwise from +x."),
    _angle("width_deg", "The beam's half-power width."),
    Column(
        "elevation_deg",
        "The beam's tilt above the horizon, in three dimensions.",
        bounds=(-90, 90),
        default=0,
        aliases=("elevation",),
    ),
)
_BEAMS = Column("beams", "The beams emitted at once.", "list", required=True)

GNBS = TableLayout(
    "gNBs",
    (
        _GNB_ID,
        *POSITION,
        _height(10),
        Column("panels_deg", "Where fixed panels face, counter-clockwise from +x.", "numbers"),
    ),
    limits.MAX_GNBS,
)
ZONES = TableLayout(
    "zones",
    (
        _id("The zone's name.", "zone", "zone_id", "vehicle_id", "name"),
        *POSITION,
        _height(1.5),
        Column(
            "vehicles",
            "How many vehicles stand here.",
            "whole",
            (0, limits.MAX_VEHICLES_IN_ZONE),
            default=1,
        ),
        *VELOCITY,
    ),
    limits.MAX_ZONES,
    "merge nearby vehicles into zones, or split the area into several networks",
)
PATHS = TableLayout(
    "paths",
    (
        _id("The id of a gNB.", "gnb_id", name="gnb"),
        _id("The id of a zone.", "zone_id", name="zone"),
        Column("gain_db", "Power gain without the arrays.", bounds=(-1000, 0), required=True),
        Column("phase_deg", "The path's phase.", default=0),
        _angle("departure_deg", "The direction in which the path leaves the gNB."),
        _angle("arrival_deg", "The direction in which the vehicle looks to see it come in."),
        _elevation("departure", "How far above the horizon the path leaves the gNB."),
        _elevation("arrival", "How far above the horizon the vehicle looks to see it come in."),
    ),
    limits.MAX_PATHS,
    "keep only the strongest paths of each link",
)
PLANNED_GNBS = TableLayout(
    "gNBs",
    (
        _GNB_ID,
        _BEAMS,
        Column("marginals", "Configurations, likeliest first.", "list", guessed=False),
    ),
    limits.MAX_GNBS,
)
MARGINALS = TableLayout(
    "configurations",
    (Column("probability", "The belief in it.", bounds=(0, 1 + 1e-6), required=True), _BEAMS),
    2_000_000,
    "leave the marginals out",
)
BEAMS = TableLayout("beams", _BEAM, 8_000_000, "leave the marginals out")
BEAM_ROWS = TableLayout("beams", (_GNB_ID, *_BEAM), 64 * limits.MAX_GNBS)
