"""Reads a third party's list of sites or vehicles, from any container, as gNBs or zones."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from crabpgm.formats.keys import normalised_key
from crabpgm.formats.messages import quoted, warn
from crabpgm.formats.sites.footers import without_footer
from crabpgm.formats.sites.ids import with_ids
from crabpgm.formats.sites.sectors import AZIMUTH, count_sites, filled_down, merged_sites
from crabpgm.formats.tables.cells import is_blank
from crabpgm.formats.tables.files import Table
from crabpgm.formats.tables.guesses import count_distinct, time_header
from crabpgm.formats.tables.headers import Row
from crabpgm.formats.tables.layouts import GNBS, POSITION, SITE_NAMES, ZONES, Column, TableLayout
from crabpgm.formats.tables.overrides import ABSENT
from crabpgm.formats.tables.positions import POSITION_COLUMNS
from crabpgm.formats.tables.records import Records
from crabpgm.formats.tables.sources import read_records


def _list_layout(layout: TableLayout, *more: Column) -> TableLayout:
    """Return the layout of a network's table, loosened to take any position and no ids."""
    ids, *others = (column for column in layout.columns if column not in POSITION)
    ids = replace(ids, required=False, refuses_typos=False)
    return replace(layout, columns=(ids, *POSITION_COLUMNS, *others, *more), loose=True)


SITE_LIST = _list_layout(
    replace(
        GNBS, limit=16 * GNBS.limit, advice="keep a smaller area, as `crabpgm import --bbox` does"
    ),
    Column("site", "The site of a sector.", "text", aliases=SITE_NAMES, refuses_typos=False),
    Column(
        "azimuth", "Degrees clockwise from north.", "text", refuses_typos=False, pattern=AZIMUTH
    ),
)
ZONE_LIST = _list_layout(ZONES)


def read_list(
    source: object,
    layout: TableLayout,
    where: str,
    prefilter: Callable[[Table], Iterator[Row]] | None = None,
) -> Records:
    """Return all the rows of a `SourceFile` or of a table in memory, without any footer.

    A `prefilter` thins the rows of a text table as they are read, so it may be of any length.
    """

    def whole(table: Table) -> list[Records]:
        """Return a text table's rows as one batch, filtered and without its footer."""
        if prefilter:
            table = table._replace(rows=prefilter(table))
        else:
            table.check_size()
        return [table.all_records(without_footer(table))]

    # A batch that is one row over the limit is refused, so there is never a second.
    batches = list(read_records(source, layout, where, layout.limit + 1, whole))
    return _with_height_units(filled_down(batches[0])) if batches else read_list([], layout, where)


def _with_height_units(rows: Records) -> Records:
    """Append to each height its unit, if the list has a column such as `height_unit` for that."""
    if "z" not in rows.cells or rows.layout.overrides.unit_of("z"):
        return rows
    for header in rows.headers_matching(
        f"({normalised_key(rows.headers['z'])}|height)(units?|uom)"
    ):
        pairs = zip(rows.cells["z"], rows.written[header], strict=True)
        heights = [z if is_blank(z) or is_blank(unit) else f"{z} {unit}" for z, unit in pairs]
        return rows.with_cells(z=heights)
    return rows


def as_gnbs(rows: Records) -> Records:
    """Return a site list as one record for each gNB, with ids chosen and sectors merged."""
    if not rows.layout.is_met_by([name for name in rows.cells if rows.has(name)]):
        return rows  # The lack of positions is reported when the gNBs are placed.
    gnbs = merged_sites(with_ids(rows, "g", count_sites))
    replace(GNBS, advice=rows.layout.advice).check_count(gnbs.where, gnbs.count)
    return gnbs


def as_zones(rows: Records) -> Records:
    """Return a list of vehicles with ids chosen, and warn if it has times, as a trace would."""
    overrides = rows.layout.overrides
    header = None if overrides.header_of("time") == ABSENT else time_header(rows)
    if header and not rows.has("vehicles") and count_distinct(rows.written[header]) > 1:
        warn(
            f"{rows.where}: read each row as a vehicle, and ignored the times in {quoted(header)}; "
            "to take one instant of a trace, give `crabpgm import` the option --column "
            "zones.time=HEADER and perhaps --column zones.id=HEADER, and to keep the list, "
            "--column zones.time=none"
        )
    return with_ids(rows, "z", lambda named: len(named.unique_ids()))
