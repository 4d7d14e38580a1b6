"""Chooses the ids of a site list that has no column named `id`."""

from collections import Counter
from dataclasses import replace

from crabpgm.formats.messages import format_counts, note, quoted, warn
from crabpgm.formats.tables.cells import is_blank
from crabpgm.formats.tables.records import Records, first_repeat

OPENCELLID_HEADER = (
    "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal"
)
"""Its files of one country come without it."""
OPENCELLID_ROW = r"(GSM|UMTS|LTE|NR|CDMA|NBIOT),\d+,\d+,\d+,\d+,-?\d*,-?[\d.]+,-?[\d.]+(,[^,]*){6}"

_CELL_KEY = ("mcc", "net|mnc", "area|lac|tac", "cell|cellid|cid")
_EVIDENT = (
    r"(cell|sector|antenna|node|location|asset|pole|vehicle|car|bus|ue|user|device|point)"
    r"(id|name|code|ref|no|nr|number)|cell|node|pole|mast|tower|car|ue|plate|identifier|label|title|"
    r"ref|reference|code|nom|nombre|nome|naam|nazwa|bezeichnung|название|(站点|基站)?名称|名稱|站名|名前|이름"
)
_LIKELY = r".*(id|name|code|ref|reference|no|nr|number|nummer|号|名称|名)|(nom|nombre|id|name).*"


def is_opencellid(rows: Records) -> bool:
    """Return whether a list has OpenCelliD's columns for the country, operator and cell."""
    return all(rows.written_as(_CELL_KEY[part]) for part in (0, 1, 3))


def with_ids(rows: Records, prefix: str) -> Records:
    """Failing a column that can serve, the rows are numbered, after `prefix`."""
    if rows.has("id") or not rows.count:
        return rows
    if is_opencellid(rows):
        return _with_cell_ids(rows)
    used = {header for name, header in rows.headers.items() if name != "site"}
    spare = [
        h for h, cells in rows.written.items() if h not in used and not any(map(is_blank, cells))
    ]
    worded = [h for h in spare[:1] if all(_has_letters(cell) for cell in rows.written[h])]
    choices = (rows.written_as(_EVIDENT), note), (rows.written_as(_LIKELY), warn), (worded, warn)
    for headers, tell in choices:
        for header in (header for header in headers if header in spare):
            cells = rows.written[header]
            if tell is note or not first_repeat(list(map(str, cells))):
                if header != "feature_id":
                    tell(f"{rows.where}: took the ids from {quoted(header)}")
                return replace(rows.with_cells(id=cells), headers={**rows.headers, "id": header})
    if "id" in rows.cells and len(rows.written) <= len(rows.headers):
        return rows  # The column is there and empty, which is a fault.
    if set(rows.written) - used:
        note(f"{rows.where}: no column holds ids, so the rows are named {prefix}0, {prefix}1, ...")
    return rows.with_cells(id=[f"{prefix}{row}" for row in range(rows.count)])


def _has_letters(cell: object) -> bool:
    return isinstance(cell, str) and any(map(str.isalpha, cell))


def _with_cell_ids(rows: Records) -> Records:
    """Name OpenCelliD's rows by cell number, or by the full cell identity if numbers repeat."""
    headers = [found[0] for key in ("radio", *_CELL_KEY) if (found := rows.written_as(key))]
    parts = [rows.with_cells(id=rows.written[header]).ids() for header in headers]
    ids = parts[-1]
    if first_repeat(ids):
        ids = list(map("-".join, zip(*parts, strict=True)))
    radios = f" ({format_counts(Counter(parts[0]))})" if rows.written_as("radio") else ""
    note(
        f"{rows.where}: cells as OpenCelliD lists them{radios}; their positions are estimates "
        "from where phones heard them"
    )
    return replace(
        rows.with_cells(id=ids),
        extras=(),
        headers={**rows.headers, "id": headers[-1]},
    )
