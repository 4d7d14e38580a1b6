"""Converts a table of position reports, in any order and of any length, into tracks."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.projection import FARTHEST_M, check_near_network, far_from
from crabpgm.formats.messages import counted, note, quoted, warn
from crabpgm.formats.tables.cells import is_blank
from crabpgm.formats.tables.headers import service_column_hint
from crabpgm.formats.tables.layouts import SERVICE
from crabpgm.formats.tables.records import Records
from crabpgm.formats.trace.columns import rows_without
from crabpgm.formats.trace.coordinates import (
    SAMPLE_POINTS,
    CoordinateTransform,
    DeclaredCoordinates,
    detect_transform,
    north_deg,
)
from crabpgm.formats.trace.external_sort import REPORT, ExternalSort, ReportArray
from crabpgm.formats.trace.fcd import PersonFilter, is_from_sumo
from crabpgm.formats.trace.times import TimeParser, check_minutes
from crabpgm.formats.trace.tracks import Tracks, build_tracks
from crabpgm.formats.trace.velocity import (
    SUMO,
    Displacements,
    VelocityFormat,
    detect_velocity_format,
    stated_speeds,
)
from crabpgm.radio.network import Network
from crabpgm.simulation.playback import TELEPORT_MPS
from crabpgm.simulation.trace import Frame
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.progress import stage

_NO_FIX = re.compile(r"(?i)0(\.0)?|v|void|invalid|false|no([ _]?fix)?")

Service = dict[str, dict[str, float]]
"""For `demand_mbps` and `utility_weight`, the value of each vehicle that has one, by id."""


class TraceSource(NamedTuple):
    """A table of reports that can be read more than once, and the network that it is to fit."""

    where: str
    batches: Callable[[], Iterator[Records]]
    default_id: str
    """The name of the vehicle, if there is no column for it."""
    network: Network | None
    offset_m: Floats | None


@dataclass(eq=False)
class SpooledTracks:
    """Replays tracks that are in a temporary file. After pickling, it rereads their source."""

    source: TraceSource
    tracks: Tracks | None = None

    def __call__(self) -> Iterator[Frame]:
        self.tracks = self.tracks or read_tracks(self.source)[0]
        return self.tracks.frames()

    def __reduce__(self) -> tuple[Any, ...]:
        return SpooledTracks, (self.source,)


def read_tracks(source: TraceSource) -> tuple[Tracks, Service]:
    """Read a whole table of reports into tracks, and tell the user how it was interpreted."""
    reader = _ReportReader(source)
    reports = ExternalSort(reader.reports(), source.where)
    if reader.clock is None:
        raise InputError(f"{source.where}: the trace has no time step")
    if reader.left_out.total() and not reader.numbers:
        raise InputError(f"{source.where}: no row has a position")
    if reader.clock.is_stale:
        reader.clock.rewind()
        reports = ExternalSort(reader.reports(), source.where)
    notes = reader.clock.report_guesses() + (reader.velocities or VelocityFormat()).notes()
    reader.persons.report_guesses(source.where)
    whole_frames = reader.from_sumo or reader.lists_empty_instants
    tracks = build_tracks(
        reports, list(reader.numbers), reader.on_repeats, whole_frames=whole_frames
    )
    for fault, count in (+reader.left_out).items():
        warn(f"{source.where}: left out {count:,} of {reader.rows:,} rows: {fault}")
    if reader.unreadable:
        count, first = reader.unreadable
        warn(
            f"{first}: cannot read the speed or the heading; in {counted(count, 'such row')} the "
            "velocity is taken from the positions"
        )
    if tracks.grid:
        notes.append(f"vehicles report at their own instants, sampled every {tracks.grid[1]:g} s")
    elif tracks.bridged:
        notes.append("vehicles drive on through short gaps in their reports")
    for text in notes:
        note(f"{source.where}: {text}")
    for fault in sorted(reader.service_faults):
        warn(f"{source.where}: {fault}")
    return tracks, reader.service


class _ReportReader:
    """Converts batches of records to arrays of reports, in seconds and the network's metres.

    The first batch that places a vehicle shows how all the others are written.
    """

    def __init__(self, source: TraceSource) -> None:
        self._source = source
        self._centre_xy = source.network.gnb_xy[0] if source.network else np.zeros(2)
        self.numbers: dict[str, int] = {}
        """The number of each vehicle, by id, in order of first appearance."""
        self.rows = 0
        self.left_out: Counter[str] = Counter()
        """How many rows were left out for each reason."""
        self.unreadable: tuple[int, str] | None = None
        """How many rows have a faulty speed or heading, and where the first is."""
        self.clock: TimeParser | None = None
        self.velocities: VelocityFormat | None = None
        self.from_sumo = self.lists_empty_instants = False
        self.persons = PersonFilter()
        self._plane: CoordinateTransform | None = None
        self._axes = ("x", "y")
        self.service: Service = {column.name: {} for column in SERVICE}
        self.service_faults: set[str] = set()

    def reports(self) -> Iterator[ReportArray]:
        """Read the table from its start, and yield an array of reports for each batch."""
        self.left_out.clear()
        self.rows, self.unreadable, name, kept = 0, None, self._source.where, 0
        with stage(f"reading {name}") as advance:
            for batch in self._batches():
                reports = self._reports(batch)
                reports["row"] += kept
                kept += batch.count
                advance(label=f"reading {name}: {self.rows:,} rows")
                yield reports

    def _batches(self) -> Iterator[Records]:
        """Yield the source's batches, without the rows that lack a time or their vehicle's id.

        If half of a table's first rows lack one, they are kept, so that the table is refused.
        """
        for batch in self._source.batches():
            is_first, self.rows = not self.rows, self.rows + batch.count
            untimed = rows_without(batch, "time")
            unnamed = set(rows_without(batch, "id", blanks=frozenset([""])))
            if unnamed:
                unnamed -= {*untimed, *rows_without(batch, *_axes_of(batch, self._source.network))}
            if (untimed or unnamed) and not (
                is_first and 2 * (len(untimed) + len(unnamed)) >= batch.count
            ):
                self.left_out["they have no time"] += len(untimed)
                self.left_out["they have no id"] += len(unnamed)
                batch = batch.only(sorted(set(range(batch.count)) - {*untimed, *unnamed}))
            if batch.count:
                yield batch

    def _reports(self, batch: Records) -> ReportArray:
        """Convert one batch to reports, without the rows that cannot be used."""
        if self.clock is None:
            self.from_sumo, self._axes = is_from_sumo(batch), _axes_of(batch, self._source.network)
        reports = np.zeros(batch.count, REPORT)
        reports["row"], reports["vehicle"] = np.arange(batch.count), -1
        reports["velocity_mps"] = np.nan
        rows, unplaced = self._with_vehicles(batch)
        placed = batch if len(rows) == batch.count else batch.only(rows.tolist())
        reports["xy"][rows] = self._positions(placed)
        reports["vehicle"][rows] = self._vehicles(placed)
        self._read_service(placed)
        if self._plane is not None and self._plane.from_degrees:
            unplaced = np.append(unplaced, rows[self._rows_astray(placed, reports["xy"][rows])])
            reports["vehicle"][unplaced], reports["xy"][unplaced] = -1, 0
        vehicle, xy = reports["vehicle"], reports["xy"]
        self.clock = self.clock or TimeParser(batch, vehicle, xy, stated_speeds(batch))
        reports["time_s"] = self.clock.seconds(batch, vehicle)
        if len(rows) and (self.velocities or (vehicle >= 0).any()):
            if self.velocities is None:
                self.velocities = self._learn_motion(placed, reports[rows])
            reports["velocity_mps"][rows] = velocity_mps = self.velocities.read(placed)
            if unreadable := self.velocities.unreadable(placed, velocity_mps):
                count, first = self.unreadable or (0, placed.place(unreadable[0]))
                self.unreadable = count + len(unreadable), first
        return np.delete(reports, unplaced)

    def _with_vehicles(self, batch: Records) -> tuple[Ints, Ints]:
        """Return the rows that place a vehicle, and those that name one but have no fix."""
        empty = np.array(self.persons.rows(batch) if self.from_sumo else [False] * batch.count)
        unplaced = np.zeros(batch.count, bool)
        no_fix = [
            row for row, c in enumerate(batch.cells.get("fix", ())) if _NO_FIX.fullmatch(str(c))
        ]
        # A flag that is never set means something else.
        no_fix = no_fix if len(no_fix) < batch.count else []
        for row in rows_without(batch, *self._axes) + no_fix:
            if "id" in batch.cells and is_blank(batch.cells["id"][row]):
                empty[row] = self.lists_empty_instants = True
            else:
                unplaced[row] = not empty[row]
        self.left_out["they have no position, or no fix"] += unplaced.sum()
        return np.flatnonzero(~empty & ~unplaced), np.flatnonzero(unplaced)

    def _positions(self, batch: Records) -> Floats:
        """Return a batch's positions in the network's plane."""
        points = batch.pairs(*self._axes)
        if self._plane is None and len(points):
            where, _, _, network, offset_m = self._source
            declared: DeclaredCoordinates = "degrees" if self._axes == ("lon", "lat") else None
            sample = points[:: 1 + len(points) // SAMPLE_POINTS]
            self._plane = detect_transform(where, sample, declared, network, offset_m)
            if self._is_swapped(batch, sample, self._plane):
                self._axes, points = ("lat", "lon"), points[:, ::-1]
        if self._plane is None or not len(points):
            return points
        if self.from_sumo and not self._plane.from_degrees and _has_float_positions(batch):
            points = points.round(2)
        xy = self._plane.metres(points)
        if self._plane.source_crs and not np.isfinite(xy).all():
            batch.refuse(int(np.isfinite(xy).all(axis=1).argmin()), "x and y are off the map")
        return xy

    def _is_swapped(self, first: Records, lon_lat: Floats, plane: CoordinateTransform) -> bool:
        """Return whether a column of coordinate pairs lies near the network only if swapped."""
        if "position" not in first.cells or first.layout.overrides.unit_of("position"):
            return False
        orders = (plane.metres(points) for points in (lon_lat, lon_lat[:, ::-1]))
        is_near = [far_from(xy, self._centre_xy).mean() < 0.5 for xy in orders]
        if not plane.from_degrees or is_near != [False, True]:
            return False
        option = first.option("column", "HEADER", "lat_lon")
        warn(
            f"{first.where}: swapped the coordinates in {quoted(first.headers['position'])}, which "
            f"then lie near the network; to settle it, give {option}"
        )
        return True

    def _rows_astray(self, batch: Records, xy: Floats) -> Bools:
        """Return whether each row's position `xy` is over 500 km from the network.

        Such rows, like a fix of 0, 0, are counted as left out. If most of the first batch's other
        fixes are so far away, it raises `InputError`.
        """
        far = far_from(xy, self._centre_xy)
        if self.velocities is None and 2 * far.sum() >= len(xy):
            fixes = np.flatnonzero(batch.pairs(*self._axes).any(axis=1))
            if 2 * far[fixes].sum() >= len(fixes):
                check_near_network(xy[fixes], self._centre_xy, batch.only(fixes.tolist()).place)
        self.left_out[f"they lie over {FARTHEST_M / 1000:.0f} km from the network"] += far.sum()
        return far

    def _ids(self, batch: Records) -> list[str]:
        """Return each row's vehicle id, which is the file's name if there is no such column."""
        return batch.ids() if "id" in batch.cells else [self._source.default_id] * batch.count

    def _vehicles(self, batch: Records) -> Ints:
        """Return each row's vehicle number, numbering new ids as they appear."""
        names = self._ids(batch)
        for name in dict.fromkeys(names):
            self.numbers.setdefault(name, len(self.numbers))
        return np.fromiter(map(self.numbers.__getitem__, names), np.int64, len(names))

    def _learn_motion(self, batch: Records, reports: ReportArray) -> VelocityFormat:
        """Check that the first batch's vehicles move plausibly, and infer its velocity format.

        If many moves are impossibly fast, it warns, or raises `InputError` if the table has no ids.
        """
        steps = Displacements.of(reports["time_s"], reports["vehicle"], reports["xy"])
        if len(steps.speed) > 3 and (too_fast := np.mean(steps.speed > TELEPORT_MPS)) > 0.3:
            if "id" not in batch.cells:
                raise InputError(_missing_ids_message(batch))
            warn(
                f"{batch.where}: {too_fast:.0%} of the moves are faster than {TELEPORT_MPS:g} m/s; "
                "are the times seconds, the positions metres, and each id one vehicle? If not, "
                f"give {batch.option('unit')} or {batch.option('column')}"
            )
        check_minutes(batch, steps)
        if self.from_sumo and "speed" in batch.cells and "heading" in batch.cells:
            return SUMO._replace(decimals=2 if _has_float_positions(batch) else None)
        network = self._source.network
        north = north_deg(network.crs, network.gnb_xy[0]) if network and network.crs else 0.0
        in_degrees = self._plane is not None and self._plane.from_degrees
        return detect_velocity_format(batch, steps, north, in_degrees=in_degrees)

    def _read_service(self, batch: Records) -> None:
        """Record each vehicle's first `demand_mbps` and `utility_weight`, and collect warnings."""
        for name, values in self.service.items():
            if batch.has(name):
                rows = batch.only([r for r, c in enumerate(batch.cells[name]) if not is_blank(c)])
                pairs = zip(self._ids(rows), rows.numbers(name).tolist(), strict=True)
                firsts = [values.setdefault(vehicle, value) == value for vehicle, value in pairs]
                if not all(firsts):
                    self.service_faults.add(
                        f"{name} changes over time; each vehicle keeps its first"
                    )
        self.service_faults.update(filter(None, map(service_column_hint, batch.extras)))

    def on_repeats(self, repeats: ReportArray, is_fault: bool) -> None:
        """Handle reports that put a vehicle in a second place at one time.

        With `is_fault`, it raises an `InputError` about the first. Otherwise it counts them as left
        out.
        """
        if not is_fault:
            self.left_out["each is a second position of its vehicle at one time"] += len(repeats)
            return
        row, name = int(repeats["row"][0]), list(self.numbers)[repeats["vehicle"][0]]
        for batch in self._batches():
            if row < batch.count:
                if "id" not in batch.cells:
                    raise InputError(_missing_ids_message(batch))
                option = batch.option("column", "HEADER", "id")
                batch.refuse(
                    row,
                    f"duplicate id {quoted(name)} at time {str(batch.cells['time'][row]).strip()}, "
                    "in another place; has a spreadsheet rounded the times? If another column "
                    f"names the vehicles, give {option}",
                )
            row -= batch.count


def _axes_of(batch: Records, network: Network | None) -> tuple[str, str]:
    """Return the two columns to read positions from: degrees if the network can project them."""
    columns, can_project = batch.cells.keys(), network is not None and network.crs is not None
    in_degrees = columns >= {"lon", "lat"} and (can_project or not columns >= {"x", "y"})
    return ("lon", "lat") if in_degrees else ("x", "y")


def _has_float_positions(batch: Records) -> bool:
    """Return whether positions are floats, as in SUMO's Parquet, which it does not round."""
    return isinstance(batch.column("x")[0], float)


def _missing_ids_message(batch: Records) -> str:
    """Word the error for a table of several vehicles that has no column of ids."""
    as_list = f", or for a list of zones, {batch.option('column', 'none', 'time')}"
    as_list *= batch.layout.overrides.prefix == "zones."
    others = f" (the others are {quoted(list(batch.extras))})" if batch.extras else ""
    return (
        f"{batch.where}: the rows are not those of one vehicle, and there is no column 'id' to "
        f"tell them apart{others}; give {batch.option('column', 'HEADER', 'id')}{as_list}"
    )
