"""Declares the columns of each kind of table, for both the readers and the JSON Schemas."""

import functools
import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from crabpgm.formats import limits
from crabpgm.formats.keys import key_without_unit, normalised_key
from crabpgm.formats.tables.cells import has_digit
from crabpgm.formats.tables.overrides import ABSENT, Overrides


@dataclass(frozen=True)
class Column:
    """A column of a table, or a key of the objects in a JSON list."""

    name: str
    description: str
    kind: Literal["id", "number", "whole", "height", "numbers", "list", "text"] = "number"
    """Cells of the kind "text" are left as written, and their header may end in a unit."""
    bounds: tuple[float, float] = (-1e6, 1e6)
    required: bool = False
    default: float | None = None
    aliases: tuple[str, ...] = ()
    """Other headers for the column, best first."""
    refuses_typos: bool = True
    """Whether a header that resembles or repeats the name is refused as a mistake."""
    pattern: str = ""
    """A regular expression for further headers, as normalised keys. They rank below the aliases."""
    header: str | None = None
    """The header or position that the user gave, which is then the only candidate."""
    accepts: Callable[[object], object] | None = None
    """A test of one cell, by which the data decides between candidate headers."""

    @functools.cached_property
    def ranks(self) -> dict[str, int]:
        """The rank of the column's name and of each alias, by normalised key. The best is 0."""
        names = (self.name, *self.aliases) if self.header is None else (self.header,)
        keys = dict.fromkeys(normalised_key(name) or name for name in names)
        return {key: rank for rank, key in enumerate(keys)}

    @property
    def position(self) -> int | None:
        """The column's index, if the user gave its position and not its header."""
        return int(self.header) - 1 if self.header and self.header.isdecimal() else None

    def candidates(self, headers: Sequence[object]) -> list[tuple[int, int]]:
        """Return the (rank, index) of each header that could be this column's, best first."""
        if self.position is not None and self.position < len(headers):
            return [(0, self.position)]
        found = []
        for at, header in enumerate(headers if self.header != ABSENT else ()):
            keys = [normalised_key(header) or str(header)]
            if self.kind == "text" and self.header is None:
                keys.append(key_without_unit(header))
            if ranks := [self.ranks[key] for key in keys if key in self.ranks]:
                found.append((min(ranks), at))
            elif (
                self.pattern
                and not self.header
                and any(re.fullmatch(self.pattern, k) for k in keys)
            ):
                found.append((len(self.ranks), at))
        return sorted(found)

    def ranked(self, headers: Sequence[str]) -> dict[str, int]:
        """Return the rank of each header that could be this column's, best first."""
        return {headers[at]: rank for rank, at in self.candidates(headers)}


@dataclass(frozen=True)
class TableLayout:
    """The columns of one kind of table, and the greatest number of rows that it may have."""

    plural: str
    columns: tuple[Column, ...]
    limit: int
    advice: str = "split the area into several networks"
    loose: bool = False
    """Whether such tables come from third parties. Any kind of position then marks the header row,
    and every column is kept so that guesses can be checked against the data."""
    overrides: Overrides = field(default_factory=Overrides)

    def __getitem__(self, name: str) -> Column:
        return next(column for column in self.columns if column.name == name)

    def with_overrides(self, overrides: Overrides) -> "TableLayout":
        """Return the layout in which the columns that the user has named are not guessed."""
        columns = (replace(c, header=overrides.header_of(c.name)) for c in self.columns)
        return replace(self, columns=tuple(columns), overrides=overrides)

    def check_count(self, where: str, count: int) -> None:
        """Raise `TooLargeError` if a table of this kind may not have `count` rows."""
        limits.check_count(where, count, self.limit, self.plural, self.advice)

    def is_met_by(self, names: Collection[str]) -> bool:
        """Return whether the named columns are enough to read a table of this kind."""
        return any(set(needed).issubset(names) for needed in self.needs)

    def fit(self, names: Collection[str]) -> tuple[bool, bool]:
        """Return whether the found columns include all required ones, and a coordinate pair."""
        required = all(column.name in names for column in self.columns if column.required)
        return required, any(set(needed).issubset(names) for needed in self.needs[:2])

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
        f"{name}_deg",
        description,
        bounds=(-90, 90),
        default=0,
        aliases=(name,),
        refuses_typos=False,
    )


def _height(default_m: float) -> Column:
    """Declare the column of antenna heights, with the height in metres that a blank stands for."""
    return Column(
        "z",
        "The antenna's height above the ground, in metres.",
        "height",
        (0, limits.MAX_HEIGHT_M),
        default=default_m,
        aliases=("z_m", "antenna_height", "antenna_height_m", "height", "height_m"),
        refuses_typos=False,
        pattern=(
            "(z|agl|(antenna|ant|mast|tower|pole|site|cell|sector|mounting|vehicle)?"
            "(height|ht|hgt)|antennenhöhe|挂高|天线挂高)(agl|aboveground)?(in)?"
            "(m|metres|meters|ft|feet)?(agl)?"
        ),
        accepts=has_digit,
    )


def _axis(name: str, compass: str, others: str) -> Column:
    """Declare the column x or y, which may also be headed by `compass` or the pattern `others`."""
    units = (f"{word}_{unit}" for word in (name, compass) for unit in ("m", "metres", "meters"))
    aliases = (*units, compass, f"vehicle_{name}", f"{name}_coord")
    pattern = f"{_FILLER}({others}|{compass}s?){_FILLER}"
    return Column(name, "Metres.", bounds=_PLANE, aliases=aliases, pattern=pattern)


def _degrees(name: str, side: str, most: float, words: tuple[str, ...], others: str) -> Column:
    """Declare the column lat or lon, which counts up to `most` degrees towards `side`.

    `words` are other names for it, and `others` is a regular expression for further headers.
    """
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
    "(site|cell|sector|antenna|tower|station|vehicle|gps|geo|raw|pos|position|location|utm|"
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
SERVICE = (
    Column(
        "demand_mbps",
        "The most that each vehicle can use, in Mb/s. A blank is no limit.",
        bounds=(1e-6, 1e9),
        default=math.inf,
        refuses_typos=False,
    ),
    Column(
        "utility_weight",
        "The weight of each vehicle in the utility.",
        bounds=(1e-6, 1e6),
        default=1,
        refuses_typos=False,
    ),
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
        *SERVICE,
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
        Column("marginals", "Configurations, likeliest first.", "list", refuses_typos=False),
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
