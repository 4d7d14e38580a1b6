"""Reads and writes schedules as JSON, and exports their slots and attachment as CSV tables."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from crabpgm.errors import InputError, OutputError
from crabpgm.formats.json_files import check_format, gc_paused, read_json, write_json
from crabpgm.formats.keys import split_known_keys
from crabpgm.formats.network import has_beams
from crabpgm.formats.outputs.plans import load_plan, plan_from_document, read_optional_parts
from crabpgm.formats.tables.cells import as_id
from crabpgm.formats.tables.files import write_table
from crabpgm.planning.plan import Plan
from crabpgm.planning.schedules import SCHEDULE_FORMAT, Schedule, Slot
from crabpgm.support.reading import first_bytes
from crabpgm.support.writing import PathLike, check_outputs, suffix_of

_KEYS = ("format", "method", "settings", "network_settings", "slots", "metrics", "vehicle_rates")
_SLOT_COLUMNS = ("slot", "gnb", "zone")
_ATTACHMENT_COLUMNS = ("zone", "gnb", "slots")
_TABLES = (".csv", ".tsv")


@gc_paused()
def load_schedule(source: PathLike | Mapping[str, Any]) -> Schedule:
    """Read a schedule file, or the JSON object that one would hold.

    Only `slots` is needed. Whether the schedule is feasible depends on the network, and is checked
    by `evaluate`.

    Args:
        source: the path of a JSON file, which may be gzipped, or its object.

    Returns:
        The schedule, with the method, settings and metrics that the file records.

    Raises:
        InputError: names the file, the place and the cause.

    Examples:
        >>> load_schedule({"slots": [{"g0": ["bus"]}, {"g0": ["bus", "taxi"]}]})
        <Schedule: 2 slots for 2 zones on 1 gNBs>
    """
    if not isinstance(source, str | os.PathLike):
        return _from_document(source, "schedule")
    if suffix_of(source) in _TABLES:
        raise InputError(f"{source}: a schedule's tables are only exports; read its .json file")
    return _from_document(read_json(source), os.fspath(source))


@gc_paused()
def load_plan_or_schedule(path: PathLike) -> Plan | Schedule:
    """Read a file that holds either a plan or a schedule, telling which by its keys."""
    if suffix_of(path) in _TABLES:
        header = first_bytes(path).partition(b"\n")[0].decode("latin-1")
        is_export = any(",".join(names) in header for names in (_SLOT_COLUMNS, _ATTACHMENT_COLUMNS))
        return load_schedule(path) if is_export else load_plan(path)
    document, where = read_json(path, advice="leave the marginals out"), os.fspath(path)
    if list(split_known_keys(document, ("slots", "gnbs"), where)[0]) == ["slots"]:
        return _from_document(document, where)
    return plan_from_document(document, where)


def save_schedule(
    schedule: Schedule, path: PathLike, *, attachment: PathLike | None = None
) -> None:
    """Write a schedule as `.json`, or export its slots as a `.csv` table.

    Args:
        schedule: the schedule.
        path: where to write, whole or not at all. A table has the columns `slot`, `gnb` and `zone`.
            Only JSON can be read back.
        attachment: where to write a further CSV table, with a row for each scheduled zone: `zone`,
            `gnb`, and the number of `slots` that serve it.

    Raises:
        InputError: `schedule` is not a schedule.
        OutputError: another suffix, or a place that cannot be written.

    Examples:
        >>> cycle = Schedule([{"g0": ["bus"]}, {"g0": ["bus", "taxi"]}])
        >>> save_schedule(cycle, "schedule.json", attachment="attachment.csv")
        >>> load_schedule("schedule.json") == cycle
        True
    """
    if not isinstance(schedule, Schedule):
        raise InputError("schedule must be a Schedule; save_plan writes a Plan")
    check_schedule_outputs(path, attachment)
    check_outputs([path, attachment], [])
    if suffix_of(path) == ".csv":
        rows = (
            (number, gnb, zone)
            for number, slot in enumerate(schedule.slots)
            for gnb, zones in slot.items()
            for zone in zones
        )
        write_table(path, _SLOT_COLUMNS, rows)
    else:
        write_json(path, schedule.to_dict())
    if attachment is not None:
        write_attachment_table(schedule, attachment)


def write_attachment_table(schedule: Schedule, path: PathLike) -> None:
    """Write a CSV row for each scheduled zone: its id, its gNB and its number of slots."""
    slots = Counter(zone for slot in schedule.slots for zones in slot.values() for zone in zones)
    rows = ((zone, gnb, slots[zone]) for zone, gnb in schedule.attachment.items())
    write_table(path, _ATTACHMENT_COLUMNS, rows)


def check_schedule_outputs(path: PathLike | None, attachment: PathLike | None) -> None:
    """Raise `OutputError` if a schedule's or an attachment table's file has the wrong suffix."""
    if path is not None and suffix_of(path) not in ("", ".json", ".csv"):
        raise OutputError(f"{path}: a schedule is written as .json or .csv; use one of those")
    if attachment is not None and suffix_of(attachment) not in ("", ".csv"):
        raise OutputError(f"{attachment}: the attachment is a table; its name must end in .csv")


def _from_document(document: object, where: str) -> Schedule:
    """Build a schedule from parsed JSON. An invalid optional part is dropped with a warning."""
    entries, _ = split_known_keys(document, (*_KEYS, "gnbs"), where)
    check_format(entries.get("format", SCHEDULE_FORMAT), SCHEDULE_FORMAT, where)
    if "slots" not in entries:
        if "gnbs" in entries:
            other = "plan" if has_beams(entries["gnbs"]) else "network"
            raise InputError(f"{where}: this is a {other}, not a schedule")
        raise InputError(f"{where}: 'slots' is missing")
    slots: Any = entries["slots"]
    try:
        schedule = Schedule(
            [_with_text_ids(slot, at) for at, slot in enumerate(Schedule(slots).slots)]
        )
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return replace(schedule, **read_optional_parts(entries, where, "schedule"))


def _with_text_ids(slot: Slot, number: int) -> Slot:
    """Return a slot with its ids read as a network file's are: trimmed, and 7 as "7".

    `number` is the slot's index, for the `InputError` about a bad or repeated id.
    """
    try:
        cleaned = {as_id(gnb): [as_id(zone) for zone in zones] for gnb, zones in slot.items()}
    except ValueError as error:
        raise InputError(f"slot {number}: an id {error}") from None
    if len(cleaned) < len(slot):
        raise InputError(f"slot {number}: a gNB is listed twice")
    return cleaned
