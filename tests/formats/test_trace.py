import gzip
import pickle
import re
import tempfile
import tracemalloc

import numpy as np
import pytest

from crabpgm import InputError, OutputError, load_network, load_trace
from crabpgm.formats.trace import external_sort, is_trace, loading, save_trace, zones_at
from crabpgm.simulation.city.generator import City
from tests.formats.samples import FROZEN, document, plain, written

FCD = """<?xml version="1.0" encoding="UTF-8"?>
<fcd-export>
  <timestep time="59.50">
    <vehicle id="é" x="100.00" y="20.50" angle="90.00" speed="3.00" lane="a_0"/>
    <person id="walker" x="1.00" y="2.00" angle="0.00" speed="1.00"/>
    <vehicle id="b.0" x="300.00" y="-4.00" angle="180.00" speed="2.00"/>
  </timestep>
  <timestep time="60.00"/>
</fcd-export>
"""
FRAMES = [[59.5, ["é", "b.0"], [[100, 20.5], [300, -4]], [[3, 0], [0, -2]]], [60, [], [], []]]
SAME = {
    "plain": FCD,
    "gzip": gzip.compress(FCD.encode(), mtime=0),
    "utf-16 under an old declaration": FCD.encode("utf-16"),
    "declared code page": FCD.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "mark and blank line": f"\ufeff\n{FCD}",
    "clock times": FCD.replace("59.50", "00:00:59.50").replace("60.00", "0:00:01:00"),
    "table": "time,id,x,y,vx_mps,vy_mps\n59.5,é,100,20.5,3,0\n59.5,b.0,300,-4,0,-2\n60,,,,,\n",
    "unsorted table": "ID;T;X;Y;vx;vy\n;60\né;59,5;100;20,5;3;0\nb.0;59,5;300;-4;0;-2\n",
    "SUMO's table": "timestep_time;vehicle_id;vehicle_x;vehicle_y;vehicle_angle;vehicle_speed\n"
    "59.50;é;100.00;20.50;90.00;3.00\n59.50;b.0;300.00;-4.00;180.00;2.00\n60.00;;;;;\n",
}


def frames_of(folder, content, network=None):
    return plain(list(load_trace(written(folder, "trace", content), network=network)))


def step(*vehicles, time=0):
    tags = "".join(f'<vehicle id="{n}" x="{x}" y="{y}"/>' for n, (x, y) in enumerate(vehicles))
    return f'<timestep time="{time}">{tags}</timestep>\n'


def export(*steps):
    return f"<fcd-export>\n{''.join(steps)}</fcd-export>"


@pytest.mark.parametrize("name", SAME)
def test_each_form_gives_the_same_frames(tmp_path, name):
    assert frames_of(tmp_path, SAME[name]) == FRAMES


def test_a_bare_table_has_no_velocities_and_may_have_dates(tmp_path):
    content = "timestamp,id,x,y,vehicle_lane\n1970-01-02T01:00:00+01:00,a,5,6,left\n"
    assert frames_of(tmp_path, content) == [[86400, ["a"], [[5, 6]], None]]


def test_a_trace_can_be_pickled_and_read_again(tmp_path):
    trace = pickle.loads(pickle.dumps(load_trace(written(tmp_path, "t.xml", FCD))))
    assert plain(list(trace)) == plain(list(trace)) == FRAMES


@pytest.mark.parametrize("name", ["t.csv", "t.xml", "t.xml.gz"])
def test_saved_traces_come_back(tmp_path, name):
    trace = City(size=2).trace(3)
    save_trace(trace, tmp_path / name)
    for read, made in zip(load_trace(tmp_path / name), trace, strict=True):
        assert plain(read[:3]) == plain(made[:3])
        assert read.velocity_mps == pytest.approx(made.velocity_mps, abs=1e-3)


def test_frames_that_straddle_batches_are_joined(tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "BATCH_ROWS", 2)
    rows = [f"{time},{name},{time},500\n" for time in (0, 1) for name in "abc"]
    frames = frames_of(tmp_path, "time,id,x,y\n" + "".join(rows))
    assert frames == [[time, list("abc"), [[time, 500]] * 3, None] for time in (0, 1)]
    backwards = frames_of(tmp_path, "time,id,x,y\n" + "".join(rows[::-1]))
    assert [frame[:2] for frame in backwards] == [[0, list("cba")], [1, list("cba")]]


DEGREES = [(6.131, 49.611), (6.132, 49.612)]
IN_DEGREES = {
    "evident": export(step(), step(*DEGREES, time=1)),
    "lone vehicle": export(step((6.131001, 49.611001))),
    "noted by SUMO": '<!-- <fcd-output.geo value="true"/> -->' + export(step(DEGREES[0])),
    "named columns": "time,id,lat,lon\n0,a,49.611,6.131\n",
    "unnamed columns": "time,id,x,y\n0,a,6.131,49.611\n1,a,6.1311,49.611\n",
}


@pytest.mark.parametrize("name", IN_DEGREES)
def test_degrees_are_projected_or_refused_but_never_read_as_metres(tmp_path, name):
    for network in (None, load_network(document())):
        with pytest.raises(InputError, match="longitude and latitude"):
            frames_of(tmp_path, IN_DEGREES[name], network)
    path = written(tmp_path, "trace", IN_DEGREES[name])
    trace = pickle.loads(
        pickle.dumps(load_trace(path, network=load_network(FROZEN / "network.json")))
    )
    first = next(frame.xy[0] for frame in trace if frame.ids)
    # A thousandth of a degree east and north of the projection's origin, on a sphere.
    assert first == pytest.approx(111.2 * np.array([np.cos(np.radians(49.61)), 1]), abs=0.5)


def test_a_rough_position_far_from_every_gnb_is_not_metres(tmp_path):
    network = load_network(document(gnbs=[{"id": "g", "x": 7000, "y": 6000}]))
    with pytest.raises(InputError, match="longitude and latitude"):
        frames_of(tmp_path, export(step((6.13, 49.61))), network)


@pytest.mark.parametrize("track", [[(50.25, 20.5)] * 2, [(50.25, 20.5), (50.75, 20.5)]])
def test_a_slow_vehicle_near_the_origin_is_in_metres(tmp_path, track):
    content = export(*(step(point, time=time) for time, point in enumerate(track)))
    assert [frame[2] for frame in frames_of(tmp_path, content)] == [[list(xy)] for xy in track]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FCD[:-40], "the file is cut short"),
        (gzip.compress(FCD.encode(), mtime=0)[:-20], "damaged or cut short"),
        (FCD.replace("60.00", "59"), "line 8: time 59 follows time 59.5"),
        (FCD.replace("b.0", "é"), "line 6: duplicate id 'é'"),
        (FCD.replace('x="300.00"', ""), "line 6: x is missing"),
        (FCD.replace("300.00", "nan"), "line 6: x must be a finite number"),
        (FCD.replace("</timestep>", "</time>"), "line 7: not valid XML: mismatched tag"),
        ("<netstate/>", "not SUMO floating car data"),
        (export('<vehicle id="a"/>'), "<vehicle> is out of place"),
        (export(), "has no time step"),
        (f'<!DOCTYPE a [<!ENTITY b "c">]>{export()}', "declares XML entities"),
        ("time,id,x,y\n0,a,1,200\n0,a,3,400\n", "line 3: duplicate id 'a' at time 0"),
        ("time,id,x,y\n0,,1,200\n", "line 2: id is missing"),
        ("time,id,x,y\n25:61,a,1,200\n", "line 2: time must be seconds"),
    ],
    ids=lambda value: value[-25:] if isinstance(value, str) else "bytes",
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=f"trace.*{re.escape(message)}"):
        frames_of(tmp_path, content)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_trace(tmp_path):
    def peak_bytes(steps):
        vehicles = [(500 + number, 7) for number in range(100)]
        path = written(tmp_path, "t.xml", export(*(step(*vehicles, time=t) for t in range(steps))))
        tracemalloc.start()
        try:
            assert sum(1 for _ in load_trace(path)) == steps
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(600) < 1.3 * peak_bytes(200)


def by_vehicle(folder, vehicles, seconds):
    rows = (f"{t},v{n},{300 + t},{n}\n" for n in range(vehicles) for t in range(seconds))
    return written(folder, "long.csv", "time,id,x,y\n" + "".join(rows))


@pytest.fixture
def little_room(monkeypatch):
    monkeypatch.setattr(loading, "BATCH_ROWS", 700)
    monkeypatch.setattr(external_sort, "BLOCK_ROWS", 640)
    monkeypatch.setattr(external_sort, "IN_MEMORY_BYTES", 1000)


@pytest.mark.usefixtures("little_room")
def test_a_table_that_is_sorted_on_disk_can_be_pickled(tmp_path):
    trace = load_trace(by_vehicle(tmp_path, 30, 100))
    ids = [f"v{n}" for n in range(30)]
    expected = [[t, ids, [[300 + t, n] for n in range(30)], None] for t in range(100)]
    assert len(pickle.dumps(trace)) < 2000
    assert plain(list(trace)) == plain(list(pickle.loads(pickle.dumps(trace)))) == expected


@pytest.mark.usefixtures("little_room")
def test_no_room_to_sort_is_said(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(OutputError, match="set TMPDIR"):
        load_trace(by_vehicle(tmp_path, 10, 10))


@pytest.mark.slow
def test_memory_does_not_grow_with_a_table_sorted_by_vehicle(tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "BATCH_ROWS", 5000)
    monkeypatch.setattr(external_sort, "BLOCK_ROWS", 5000)
    monkeypatch.setattr(external_sort, "IN_MEMORY_BYTES", 2**18)

    def peak_bytes(seconds):
        path = by_vehicle(tmp_path, 200, seconds)
        tracemalloc.start()
        try:
            assert {len(frame.ids) for frame in load_trace(path)} == {200}
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(1000) < 1.3 * peak_bytes(300)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (FCD, True),
        (SAME["SUMO's table"], True),
        ("time,id,x,y\n0,a,1,200\n1,a,2,200", True),
        ("time,id,x,y\n0,a,1,200\n0,b,2,200", False),
        ("date,x,y\n2024-12-31,1,200\n2024-12-31,2,200", False),
        ("time,x,y,vehicles\n0,1,200,3\n0,2,200,4", False),
        ("id,x,y\na,1,200", False),
    ],
    ids=range(7),
)
def test_a_trace_is_told_from_a_list_of_zones(tmp_path, content, expected):
    assert is_trace(written(tmp_path, "some", content)) == expected


def test_zones_come_from_the_busiest_instant_or_the_one_asked_for(tmp_path):
    path = written(tmp_path, "t.csv", "time,id,x,y\n0,a,300,0\n2,a,320,0\n2,b,0,300\n4,b,0,310")
    sites = load_network(document())
    assert zones_at(sites, path)[0].zone_ids == ("a", "b")
    assert zones_at(sites, path, "0:00:01")[0].zone_xy.tolist() == [[310, 0]]
    with pytest.raises(InputError, match="outside the trace, which ends at 4 s"):
        zones_at(sites, path, 5)


@pytest.mark.parametrize("later_x", [86.60254, 86.7])
def test_a_vehicle_that_waits_at_one_of_the_networks_zones_is_in_metres(tmp_path, later_x):
    network = load_network(document(zones=[{"id": "a", "x": 86.60254, "y": 50.5}]))
    path = written(tmp_path, "t.csv", f"timestep,id,x,y\n0,a,86.60254,50.5\n1,a,{later_x},50.5")
    assert [frame.xy[0, 0] for frame in load_trace(path, network=network)] == [86.60254, later_x]


def test_the_projection_settles_whether_unmarked_positions_are_degrees(tmp_path):
    gnbs = [{"id": "g", "x": 292_765, "y": 5_499_360}]  # 6.131234 E, 49.611234 N
    network = load_network({"crs": "EPSG:32632", "gnbs": gnbs, "zones": []})

    def first_xy(rows):
        path = written(tmp_path, "t.csv", f"time,id,x,y\n{rows}")
        return next(iter(load_trace(path, network=network))).xy[0]

    assert first_xy("0,a,6.131234,49.611234\n0,b,8.5,49.9") == pytest.approx(
        network.gnb_xy[0], abs=1
    )
    assert plain(first_xy("0,a,5.1,48.4")) == [5.1, 48.4]
    assert plain(first_xy("0,a,55.13,48.42")) == [55.13, 48.42]
