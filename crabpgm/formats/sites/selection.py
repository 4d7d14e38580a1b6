"""Filters the rows of a site list by area (`--bbox`) and by value (`--only`)."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.projection import BoundingBox, could_be_degrees
from crabpgm.formats.keys import normalised_key, suggest_name
from crabpgm.formats.messages import format_counts, note, quoted
from crabpgm.formats.tables.cells import is_blank
from crabpgm.formats.tables.files import Table
from crabpgm.formats.tables.headers import Row
from crabpgm.formats.tables.records import Records
from crabpgm.formats.tables.units import metres_per_unit

_OUTSIDE = "outside --bbox"


class Selection:
    """A filter on the rows of one list, which counts the rows that it leaves out.

    `only` gives, for some headers, the values to keep. `in_degrees` tells whether the box is of
    longitude and latitude. If it is None, the list's own columns settle that.
    """

    def __init__(
        self,
        box: BoundingBox | None,
        only: Mapping[str, Collection[str]] | None = None,
        in_degrees: bool | None = None,
    ) -> None:
        self._box, self.in_degrees = box, in_degrees
        self._only = {header: set(map(_comparable, kept)) for header, kept in (only or {}).items()}
        self._left_out = Counter[str]()
        self._seen: dict[str, dict[str, None]] = {header: {} for header in self._only}
        self._first_outside = ""

    def __bool__(self) -> bool:
        return self._box is not None or bool(self._only)

    def prefilter(self, table: Table) -> Iterator[Row]:
        """Yield a table's rows as they are read, without those that plainly fail the filter."""
        tested = {h: _column_index(h, table.header.cells, table.where) for h in self._only}
        axes = [table.header.found[name][0] for name in self._axes(table.header.found)]
        if axes and not self.in_degrees and metres_per_unit(table.records([]).unit_text("x")) != 1:
            axes = []
        placed = [at[0] for name, at in table.header.found.items() if name in ("x", "lat")]
        outside, pending = False, None
        for line, row in table.rows:
            # A sector with no position of its own goes the way of the row above it.
            inherits = bool(placed) and all(is_blank(row[at]) for at in placed)
            if axes and not inherits:
                outside = self._plainly_outside([row[at] for at in axes])
            reason = (
                _OUTSIDE if outside else self._mismatch({h: row[at] for h, at in tested.items()})
            )
            if not inherits:
                pending = row if reason else None
            if reason:
                self._left_out[reason] += 1
                continue
            if pending and "azimuth" in table.header.found:
                row = _with_site_cells(pending, row, table) if inherits else row
            yield line, row

    def apply(self, rows: Records) -> Records:
        """Return the records that pass the filter, and note how many rows were left out in all."""
        headers = list(rows.written)
        tested = {
            h: rows.written[headers[_column_index(h, headers, rows.where)]] for h in self._only
        }
        reasons = [
            self._mismatch({header: cells[row] for header, cells in tested.items()})
            for row in range(rows.count)
        ]
        self._left_out.update(filter(None, reasons))
        rows = rows.only([row for row, reason in enumerate(reasons) if not reason])
        if self._box and (axes := self._axes([name for name in rows.cells if rows.has(name)])):
            points = rows.pairs(*axes)
            inside = self._box.intersects(points, points)
            self._left_out[_OUTSIDE] += int((~inside).sum())
            self._plainly_outside(points[0].tolist())
            rows = rows.only(np.flatnonzero(inside).tolist())
        if left_out := +self._left_out:
            note(f"{rows.where}: left out the rows: {format_counts(left_out)}")
        return rows

    def why_empty(self) -> str:
        """Return the end of the message for when no row passed, saying what the list holds."""
        for header, seen in self._seen.items():
            if seen and not self._only[header] & set(map(_comparable, seen)):
                return f"; {quoted(header)} has values such as {', '.join(map(quoted, seen))}"
        order = "WEST,SOUTH,EAST,NORTH" if self.in_degrees else "X0,Y0,X1,Y1"
        return (
            self._first_outside and f"; --bbox is {order}, and a row lies at {self._first_outside}"
        )

    def _axes(self, found: Collection[str]) -> tuple[str, ...]:
        """Return the two coordinate columns to which the box applies, or () if there are none."""
        has_degrees, has_metres = ({*names} <= {*found} for names in (("lon", "lat"), ("x", "y")))
        if self._box is None or not (has_degrees or has_metres):
            return ()
        if self.in_degrees is None:
            plausible = could_be_degrees(np.reshape(self._box, (2, 2)))
            self.in_degrees = has_degrees and (plausible or not has_metres)
        if self.in_degrees:
            return ("lon", "lat") if has_degrees else ()
        return ("x", "y") if has_metres else ()

    def _plainly_outside(self, cells: Sequence[str | float]) -> bool:
        """Return whether a row's two coordinates are certainly outside the box.

        A number whose meaning depends on the rest of the table, such as 1.234 m, is not certain.
        """
        assert self._box is not None
        texts = [str(cell).replace(",", ".") if self.in_degrees else str(cell) for cell in cells]
        try:
            x, y = map(float, texts)
        except ValueError:
            return False
        if not self.in_degrees and any(text.strip()[-4:-3] == "." for text in texts):
            return False
        x0, y0, x1, y1 = self._box
        outside = x < x0 or x > x1 or y < y0 or y > y1
        if outside and not self._first_outside:
            self._first_outside = f"{x:.9g},{y:.9g}"
        return outside

    def _mismatch(self, cells: Mapping[str, object]) -> str | None:
        """Return the reason why a row's cells fail `--only`, or None if they pass."""
        for header, cell in cells.items():
            if len(self._seen[header]) < 6 and not is_blank(cell):
                self._seen[header][str(cell).strip()] = None
            if _comparable(cell) not in self._only[header]:
                return f"with another {quoted(header)}"
        return None


def _comparable(cell: object) -> str:
    """Normalise a cell for comparison with `--only`, so that 10.0 equals 10 and case is ignored."""
    return "" if cell is None else str(cell).strip().casefold().removesuffix(".0")


def _column_index(header: str, headers: Sequence[str], where: str) -> int:
    """Return the index of a header that `--only` names, or raise `InputError` if it is absent."""
    for same in (str.strip, normalised_key):
        if same(header) in (written := list(map(same, headers))):
            return written.index(same(header))
    raise InputError(
        f"{where}: there is no column {quoted(header)}; {suggest_name(header, headers)}"
    )


def _with_site_cells(first: list[object], row: list[object], table: Table) -> list[object]:
    """Fill a sector's blank name and position from its site's first row, which was filtered out."""
    names = ("id", "site", "x", "y", "lat", "lon")
    shared = {at[0] for name, at in table.header.found.items() if name in names}
    return [first[at] if at in shared and is_blank(cell) else cell for at, cell in enumerate(row)]
