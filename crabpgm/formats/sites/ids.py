"""Chooses the column that holds the ids of a list of sites or zones."""

import contextlib
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from crabpgm.errors import InputError
from crabpgm.formats.messages import format_counts, note, quoted, warn
from crabpgm.formats.tables.cells import is_blank
from crabpgm.formats.tables.guesses import (
    count_distinct,
    is_row_counter,
    spare_headers,
    warn_of_guess,
)
from crabpgm.formats.tables.overrides import ABSENT
from crabpgm.formats.tables.records import Records, first_repeat

_CELL_KEY = ("mcc", "net|mnc", "area|lac|tac", "cell|cellid|cid")
_EVIDENT = (
    r"(cell|sector|antenna|node|location|asset|pole|vehicle|car|bus|ue|user|device|point|registration)"
    r"(id|name|code|ref|no|nr|number)|cell|node|pole|mast|tower|car|ue|plate|identifier|label|title|"
    r"ref|reference|code|nom|nombre|nome|naam|nazwa|bezeichnung|название|(站点|基站)?名称|名稱|站名|名前|이름"
)
_LIKELY = r".*(id|name|code|ref|reference|no|nr|number|nummer|号|名称|名)|(nom|nombre|id|name).*"


def is_opencellid(rows: Records) -> bool:
    """Return whether a list has OpenCelliD's columns for the country, operator and cell."""
    return all(rows.headers_matching(_CELL_KEY[part]) for part in (0, 1, 3))


def with_ids(rows: Records, prefix: str, count_named: Callable[[Records], int]) -> Records:
    """Return a list's records with ids from its best column, or else numbered after `prefix`.

    `count_named` gives the number of gNBs or zones that some ids would make, or 0 if they repeat.
    """
    if not rows.count or (rows.has("id") and rows.layout["id"].header):
        return rows
    if not rows.has("id") and is_opencellid(rows):
        return _with_cell_ids(rows)

    def count_with(header: str) -> int:
        """Return how many gNBs or zones the ids under `header` make, or 0 if they are unusable."""
        with contextlib.suppress(InputError):
            return count_named(rows.with_headers({"id": header}))
        return 0

    spare = [
        h for h in spare_headers(rows, "id", "site") if not any(map(is_blank, rows.written[h]))
    ]
    spare = [] if rows.layout["id"].header == ABSENT else spare
    # The candidates are, best first: named as ids, evidently ids, and likely ones that are unique.
    named = list(rows.layout["id"].ranked(spare))
    evident = [header for header in rows.headers_matching(_EVIDENT) if header in spare]
    axes = rows.layout["x"].ranked(spare) | rows.layout["y"].ranked(spare)
    worded = [h for h in spare if h not in axes and not is_row_counter(rows.written[h])][:1]
    likely = [h for h in rows.headers_matching(_LIKELY) if h in spare]
    likely += [h for h in worded if all(map(_has_letters, rows.written[h]))]
    likely = [h for h in likely if count_distinct(rows.written[h]) == rows.count]

    first = rows.headers["id"] if rows.has("id") else next(iter(evident + likely), None)
    if first is None:
        if "id" in rows.cells and len(rows.written) <= len(rows.headers):
            return rows  # The column is there and empty, which is a fault.
        if spare_headers(rows):
            names = f"{prefix}0, {prefix}1, ..."
            note(f"{rows.where}: no column holds ids, so the rows are named {names}")
        return rows.with_cells(id=[f"{prefix}{row}" for row in range(rows.count)])
    others = (h for h in dict.fromkeys(named + evident + likely) if h != first and count_with(h))
    other, chosen = next(others, None), first
    # The first choice gives way if it repeats, or if it counts rows that are really sectors.
    if other and not count_with(first):
        chosen = other
        warn_of_guess(rows, "id", other, f"since {quoted(first)} has repeats or blanks")
    elif other and other in named + evident and is_row_counter(rows.written[first]):
        if count_with(other) < count_with(first):
            chosen = other
            warn_of_guess(rows, "id", other, f"since {quoted(first)} only counts the rows")
        elif count_with(first) == rows.count:
            warn_of_guess(rows, "id", first, f"which counts the rows, and not from {quoted(other)}")
    elif not rows.has("id") and first != "feature_id":
        taken = f"{rows.where}: took the ids from {quoted(first)}"
        if first in evident and other not in evident:
            note(taken)
        else:
            warn(f"{taken}; to choose, give {rows.option('column', 'HEADER', 'id')}")
    return rows if chosen == rows.headers.get("id") else rows.with_headers({"id": chosen})


def _has_letters(cell: object) -> bool:
    return isinstance(cell, str) and any(map(str.isalpha, cell))


def _with_cell_ids(rows: Records) -> Records:
    """Name OpenCelliD's rows by cell number, or by the full cell identity if numbers repeat."""
    headers = [found[0] for key in ("radio", *_CELL_KEY) if (found := rows.headers_matching(key))]
    parts = [rows.with_cells(id=rows.written[header]).ids() for header in headers]
    ids = parts[-1]
    if first_repeat(ids):
        ids = list(map("-".join, zip(*parts, strict=True)))
    radios = f" ({format_counts(Counter(parts[0]))})" if rows.headers_matching("radio") else ""
    note(
        f"{rows.where}: cells as OpenCelliD lists them{radios}; their positions are estimates "
        "from where phones heard them"
    )
    return replace(
        rows.with_cells(id=ids),
        extras=(),
        headers={**rows.headers, "id": headers[-1]},
    )
