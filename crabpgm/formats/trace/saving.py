"""Writes a trace as a table, or as SUMO's floating car data."""

from collections.abc import Iterable, Iterator, Sequence
from xml.sax.saxutils import quoteattr

import numpy as np

from crabpgm.errors import OutputError
from crabpgm.formats.tables.files import write_table
from crabpgm.formats.tables.layouts import SERVICE
from crabpgm.simulation.trace import Frame
from crabpgm.support.writing import PathLike, suffix_of, write_pieces


def save_trace(trace: Iterable[Frame], path: PathLike) -> None:
    """Write frames atomically, as a table (`.csv`) or as SUMO's floating car data (`.xml`).

    Either may be compressed. A table also keeps a trace's demands and utility weights.
    """
    check_trace_output(path)
    if suffix_of(path) == ".xml":
        write_pieces(path, _fcd_text(trace))
        return
    service = {c.name: values for c in SERVICE if (values := getattr(trace, c.name, None))}
    rows = (
        [*row, *(values.get(row[1]) for values in service.values())] for row in _table_rows(trace)
    )
    write_table(path, ["time", "id", "x", "y", "vx_mps", "vy_mps", *service], rows)


def check_trace_output(path: PathLike) -> None:
    """Raise `OutputError` if a file name's suffix is not that of a trace format."""
    if suffix_of(path) not in (".csv", ".xml"):
        raise OutputError(f"{path}: a trace is written as .csv, .xml, .csv.gz or .xml.gz")


def _table_rows(frames: Iterable[Frame]) -> Iterator[Sequence[object]]:
    """Yield a CSV row for each vehicle of each frame, or only the time for an empty frame."""
    for time_s, ids, xy, velocity_mps in frames:
        velocities = [[None] * 2] * len(ids) if velocity_mps is None else velocity_mps.tolist()
        for name, position, velocity in zip(ids, xy.tolist(), velocities, strict=True):
            yield time_s, name, *position, *velocity
        if not ids:
            yield time_s, *[None] * 5


def _fcd_text(frames: Iterable[Frame]) -> Iterator[str]:
    """Yield the text of an FCD XML file, one time step at a time."""
    yield '<?xml version="1.0" encoding="UTF-8"?>\n<fcd-export>\n'
    for frame in frames:
        motion = [""] * len(frame.ids)
        if frame.velocity_mps is not None:
            east, north = frame.velocity_mps.T
            polar = zip(
                np.degrees(np.arctan2(east, north)) % 360, np.hypot(east, north), strict=True
            )
            motion = [f' angle="{angle:.3f}" speed="{speed:.4f}"' for angle, speed in polar]
        yield f'    <timestep time="{float(frame.time_s)}">\n'
        yield "".join(
            f'        <vehicle id={quoteattr(name)} x="{x}" y="{y}"{moves}/>\n'
            for name, (x, y), moves in zip(frame.ids, frame.xy.tolist(), motion, strict=True)
        )
        yield "    </timestep>\n"
    yield "</fcd-export>\n"
