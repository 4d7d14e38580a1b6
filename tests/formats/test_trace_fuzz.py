"""A damaged trace or SUMO file gives a result or one InputError, soon and in little memory."""

import gzip
import itertools
import re
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest

from crabpgm import CrabWarning, InputError, load_network, load_trace
from crabpgm.formats.sumo.importing import import_sumo
from tests.formats import test_sumo, test_trace_spellings
from tests.formats.samples import written
from tests.formats.test_fuzz import damaged, fuzz
from tests.formats.test_trace_cases import FOLDER

GPS = (Path(__file__).parents[2] / "examples" / "town" / "gps.csv").read_text().splitlines()
TOWN = {"gnbs": [{"id": "g", "lat": 52.37, "lon": 9.73}], "zones": []}
DHDN = test_sumo.located(
    "+proj=tmerc +lon_0=12 +k=1 +x_0=4500000 +y_0=0 +ellps=bessel +datum=potsdam +units=m",
    (-4595132, -5821577),
    'convBoundary="0,0,1000,200" origBoundary="13.4,52.519,13.415,52.521"',
)
VALUES = [
    *("", "0", "-0", "-1", "0.001", "1e-320", "1e11", "-1e19", "1e308", "nan", "90", "180", "x"),
    *("24:00:00", "99:59", "0001-01-01 00:00:00", "9999-12-31T23:59:60-14:00", "31.12.99", "1,234"),
    *("235959", "20240230120000", "45355.5", "1709539200000", "NNE", "5 km/h", "9" * 5000, "٣"),
]


def misfilled(data, draw):
    """The file stays well formed, and some of its values take the place of others."""
    parts = re.split(rb'([,;"\n=<>])', data)
    spots = [at for at, part in enumerate(parts) if re.search(rb"\d", part)]
    for at in draw.sample(spots, draw.choice([1, 1, 2, 5])):
        parts[at] = draw.choice([draw.choice(VALUES).encode(), parts[draw.choice(spots)]])
    return b"".join(parts)


def sound(frames):
    return (np.diff([frame.time_s for frame in frames]) > 0).all() and all(
        frame.xy.shape == (len(set(frame.ids)), 2)
        and np.isfinite(frame.xy).all()
        and (frame.velocity_mps is None or np.isfinite(frame.velocity_mps).all())
        for frame in frames
    )


def as_trace(sites=None):
    def check(path, _folder):
        frames = list(load_trace(path, network=sites and load_network(sites)))
        return lambda: len(frames) > 0 and sound(frames)

    return check


def as_sumo(part, **others):
    def check(path, folder):
        network = import_sumo(**test_sumo.files(folder) | others | {part: path}).network
        points = [network.gnb_xy, network.zone_xy, network.buildings.corners]
        return lambda: np.isfinite(np.vstack(points)).all()

    return check


ON_STREET = as_sumo("fcd", net=FOLDER / "sumo" / "street.net.xml")
FILES = {
    **{path.name: (as_trace(), path.read_bytes()) for path in sorted(FOLDER.glob("trace-*.csv"))},
    **{path.name: (ON_STREET, path.read_bytes()) for path in sorted(FOLDER.glob("sumo/*.fcd.*"))},
    "gps.csv": (as_trace(TOWN), "\n".join(GPS[:5] + GPS[16:20]).encode()),
    "ride.gpx": (as_trace(test_trace_spellings.SITES), test_trace_spellings.GPX.encode()),
    "dhdn.net.xml": (as_sumo("net"), re.sub("<location.*/>", DHDN, test_sumo.NET).encode()),
    "own.poly.xml": (
        as_sumo("poly"),
        f'<add>{test_sumo.located(offset=(-291500, -5499400))}<poly type="building" height="9" '
        'shape="1,1 50,1 50,50"><param key="building:levels" value="3"/></poly></add>'.encode(),
    ),
}
QUICK = ("trace-own-clocks.csv", "gps.csv", "ride.gpx")


@pytest.mark.parametrize("change", [damaged, misfilled])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in FILES]
)
def test_changed_files(tmp_path, name, change):
    if name.endswith("parquet"):
        pytest.importorskip("pyarrow")
    check, data = FILES[name]

    def make(draw):
        return written(tmp_path, name, change(data, draw) if draw.random() < 0.97 else data)

    fuzz(check, make, tmp_path)


SWOLLEN = {
    "a line with no end": (b"time,id,x,y\n0,a,", b"1"),
    "a tag with no end": (b'<fcd-export><timestep time="', b"1"),
    "text with no end": (b"<gpx><trk><name>", b"a"),
    "tags within tags": (b"<fcd-export>", b"<a>"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SWOLLEN)
def test_a_small_file_that_swells_is_refused_early(tmp_path, name):
    head, piece = SWOLLEN[name]
    path = written(tmp_path, "trace.gz", gzip.compress(head) + gzip.compress(piece * 2**20) * 500)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="limit"):
            list(load_trace(path))
        assert tracemalloc.get_traced_memory()[1] < 100 * 2**20
    finally:
        tracemalloc.stop()


def test_ages_between_reports_make_no_frames(tmp_path):
    times = {"a": (0, 0.1, 0.2, 9e10, 9e10 + 0.1), "b": (0.03, 0.13, 0.23, 5e10)}
    table = [(time, name, 300, 0) for name in times for time in times[name]]
    trace = load_trace(dict(zip(["time", "id", "x", "y"], zip(*table, strict=True), strict=True)))
    assert len(list(itertools.islice(trace, 100))) < 12


@pytest.mark.parametrize("cell", [None, np.nan, True, b"1", [1, 2], {}, np.ones(2), 1j, 10**400])
@pytest.mark.parametrize("column", ["time", "id", "x", "speed", "heading", "type", "lane"])
def test_odd_objects_in_a_table_in_memory(column, cell):
    row = {"time": 0, "id": "a", "x": 300, "y": 0, "speed": 1, "heading": 90}
    row |= {"type": "DEFAULT_VEHTYPE", "lane": "e_0"}
    table = {name: [value, value] for name, value in row.items()} | {"id": ["a", "b"]}
    table[column][1] = cell
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CrabWarning)
        try:
            assert sound(list(load_trace(table)))
        except InputError as error:
            assert column in str(error)  # noqa: PT017
