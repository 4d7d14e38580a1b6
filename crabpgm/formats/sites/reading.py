"""Reads a list of gNBs or zones from a table, a GIS layer or an object in memory."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from crabpgm.errors import InputError
from crabpgm.formats.gis.files import SourceFile, as_layer, read_map, unpacked
from crabpgm.formats.gis.layer import Layer
from crabpgm.formats.sites.footers import without_footer
from crabpgm.formats.sites.ids import OPENCELLID_HEADER, OPENCELLID_ROW, with_ids
from crabpgm.formats.sites.layouts import with_joint_position
from crabpgm.formats.sites.positions import records_of_points, with_positions
from crabpgm.formats.sites.sectors import filled_down, merged_sites
from crabpgm.formats.tables.dataframes import records_from_table
from crabpgm.formats.tables.files import Table, open_table
from crabpgm.formats.tables.headers import NoHeaderError, Row
from crabpgm.formats.tables.layouts import GNBS, TableLayout
from crabpgm.formats.tables.records import Records
from crabpgm.support.reading import first_bytes

RowFilter = Callable[[Table], Iterator[Row]]


def read_list(
    value: object, layout: TableLayout, where: str, prefilter: RowFilter | None = None
) -> Records:
    """The rows of a `Source` or of a table in memory, with their positions in two columns.

    A `prefilter` thins the rows of a file as they are read, so the file may be of any length.
    """
    if isinstance(value, SourceFile):
        with unpacked(value) as source:
            value, where = read_map(source), str(source.path)
            if value is None:
                table = _open(source, layout, bounded=prefilter is None)
                table = table._replace(rows=prefilter(table)) if prefilter else table
                return filled_down(with_positions(table.whole(without_footer(table))))
        value = _list_in(value, where)
    else:
        value = as_layer(value, where)
    if isinstance(value, Layer):
        return records_of_points(value, layout)
    return filled_down(
        with_positions(records_from_table(value, with_joint_position(layout), where))
    )


def as_gnbs(rows: Records) -> Records:
    """A record with an id for each site."""
    if not rows.layout.is_met_by([name for name in rows.cells if rows.has(name)]):
        return rows  # It lacks positions, which is told when they are placed.
    gnbs = merged_sites(with_ids(rows, "g"))
    replace(GNBS, advice=rows.layout.advice).check_count(gnbs.where, gnbs.count)
    return gnbs


def as_zones(rows: Records) -> Records:
    return with_ids(rows, "z")


def _open(source: SourceFile, layout: TableLayout, *, bounded: bool) -> Table:
    first_line = first_bytes(source.path).partition(b"\n")[0].decode("latin-1").strip()
    implied = OPENCELLID_HEADER if re.fullmatch(OPENCELLID_ROW, first_line) else None

    def with_layout(layout: TableLayout) -> Table:
        path, encoding, sheet = source.path, source.encoding, source.part
        return open_table(
            path, layout, encoding, sheet=sheet, implied_header=implied, bounded=bounded
        )

    try:
        return with_layout(layout)
    except NoHeaderError:
        # A title may say Location, so one column for both coordinates is the last resort.
        with contextlib.suppress(NoHeaderError):
            return with_layout(with_joint_position(layout))
        raise


def _list_in(value: object, where: str) -> object:
    """Web services wrap their list in an object, as in {"count": 2, "cells": [...]}."""
    if not isinstance(value, Mapping):
        return value
    lists = [k for k, v in value.items() if isinstance(v, list) and v and isinstance(v[0], Mapping)]
    if len(lists) > 1:
        raise InputError(
            f"{where}: holds several lists ({', '.join(lists[:5])}); it needs only one"
        )
    return value[lists[0]] if lists else value
