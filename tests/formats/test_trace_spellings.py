"""The same traffic under each spelling of its times, headers and velocities."""

import datetime as dt
import math
import random
import warnings

import numpy as np
import pytest

from crabpgm import CrabWarning, InputError, load_network, load_trace
from crabpgm.formats.trace import loading
from tests.formats.samples import written

CARS = {"a": (-340, 330, 9, 2), "b": (350, -225, -11, 0), "c": (220, 490, 3, -8)}
SECONDS = range(6)
START = dt.datetime(2024, 2, 29, 23, 59, 57, tzinfo=dt.UTC)
ORDERS = {
    "by time": lambda rows: rows,
    "by vehicle": lambda rows: sorted(rows, key=lambda row: row[1]),
    "latest first": lambda rows: rows[::-1],
    "shuffled": lambda rows: random.Random(0).sample(rows, len(rows)),
}


def reports(times=lambda _name: SECONDS):
    rows = [
        (t, name, x + vx * t, y + vy * t, vx, vy)
        for name, (x, y, vx, vy) in CARS.items()
        for t in times(name)
    ]
    return sorted(rows)


def read(folder, header, rows, network=None):
    text = "".join("\t".join(map(str, row)) + "\n" for row in [header.split(","), *rows])
    return list(load_trace(written(folder, "t.csv", text), network=network))


def assert_clean(frames, tolerance=1e-6):
    assert [f.time_s - frames[0].time_s for f in frames] == pytest.approx(SECONDS, abs=1e-6)
    truth = np.array(list(CARS.values()))
    for t, frame in enumerate(frames):
        assert sorted(frame.ids) == list(CARS)
        order = np.argsort(frame.ids)
        assert frame.xy[order] == pytest.approx(truth[:, :2] + t * truth[:, 2:], abs=tolerance)
        if frame.velocity_mps is not None:
            assert frame.velocity_mps[order] == pytest.approx(truth[:, 2:], abs=0.01)


def timed(spell, start=START):
    if isinstance(spell, str):
        return timed(lambda at: at.strftime(spell), start)
    return [(spell(start + dt.timedelta(seconds=t)), *rest[:3]) for t, *rest in reports()]


def day_number(at):
    return at.timestamp() / 86400 + 25569


CLOCKS = ["%H:%M:%S", "%H:%M:%S.%f", "%I:%M:%S %p", "%H:%M:%SZ", "%H%M%S", "%H%M%S.00", "%M:%S.0"]
CLOCKS += ["%H.%M.%S", "%Hh%Mm%Ss", "%H時%M分%S秒"]
DATES = [
    *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S+00", "%Y-%m-%d %H:%M:%S UTC", "%Y/%m/%d %H:%M:%S"),
    *("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S", "%d-%m-%Y %H:%M:%S"),
    *("%d.%m.%Y, %H:%M:%S", "%d %b %Y %H:%M:%S", "%B %d, %Y %I:%M:%S %p", "%d-%b-%y %H:%M:%S"),
    *("%a %b %d %H:%M:%S %Y", "%a, %d %b %Y %H:%M:%S GMT", "%d/%b/%Y:%H:%M:%S +0000"),
    *("%Y%m%dT%H%M%SZ", "%Y%m%d%H%M%S", "%Y%m%d %H:%M:%S", "%Y%m%d_%H%M%S", "%Y.%m.%d %H:%M:%S"),
    *("%Y年%m月%d日 %H:%M:%S", "%Y:%m:%d %H:%M:%S", "%Y-%m-%d %H:%M:%S,000", "%H:%M:%S %d/%m/%Y"),
    *("%Y-%m-%d %H.%M.%S", "%Y-%m-%d-%H-%M-%S", "%Y年%m月%d日 %H時%M分%S秒"),
    *("%d.%m.%y %H:%M:%S", "%d-%b-%y %I.%M.%S.000000 %p", "%a %b %d %Y %H:%M:%S GMT+0000 (UTC)"),
    lambda at: at.astimezone(dt.timezone(dt.timedelta(hours=at.second % 3 - 5.5))).isoformat(),
    lambda at: at.timestamp(),
    lambda at: int(at.timestamp() * 1000),
    lambda at: f"{at.timestamp() * 1000:,.0f}",
    lambda at: f"{at.timestamp() * 1000:.12E}",
    lambda at: int(at.timestamp()) * 10**6,
    lambda at: int(at.timestamp()) * 10**9,
    day_number,
    lambda at: f"{day_number(at):.5f}",
    lambda at: f"{day_number(at):.8f}".replace(".", ","),
]


@pytest.mark.parametrize("spell", DATES)
def test_dates(tmp_path, spell):
    frames = read(tmp_path, "time,id,x,y", timed(spell))
    assert_clean(frames)
    assert frames[0].time_s == START.timestamp()


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("spell", [*CLOCKS, lambda at: int(at.timestamp()) % 86400])
def test_a_clock_passes_midnight_in_any_order_of_rows(tmp_path, spell, order):
    assert_clean(read(tmp_path, "time,id,x,y", ORDERS[order](timed(spell))))


@pytest.mark.parametrize("spell", ["%H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %H:%M:%S"])
def test_a_later_batch_corrects_the_reading_of_earlier_ones(tmp_path, monkeypatch, spell):
    monkeypatch.setattr(loading, "BATCH_ROWS", 4)
    assert_clean(read(tmp_path, "time,id,x,y", timed(spell)[::-1]))


@pytest.mark.parametrize("spell", ["%d/%m/%Y\t%H:%M:%S", "%d.%m.%y\t%H.%M.%S"])
def test_the_date_may_have_a_column_of_its_own(tmp_path, spell):
    start = START.replace(month=3, day=14)
    frames = read(tmp_path, "Date,Time,id,x,y", timed(spell, start))
    assert_clean(frames)
    assert frames[0].time_s == start.timestamp()


@pytest.mark.parametrize("header", ["Date", "Date/Time", "DateTimeStamp", "received_at", "UTC"])
def test_headers_of_the_time(tmp_path, header):
    assert_clean(read(tmp_path, f"{header},id,x,y", timed("%Y-%m-%d %H:%M:%S")))


def test_milliseconds_of_the_day_pass_midnight(tmp_path):
    rows = timed(lambda at: int(at.timestamp()) % 86400 * 1000)
    assert_clean(read(tmp_path, "utc_ms,id,x,y", rows))


@pytest.mark.parametrize("spell", ["{} s", "{}000ms", "PT{}S", "０{}．０"])
def test_a_time_may_carry_its_unit(tmp_path, spell):
    assert_clean(read(tmp_path, "time,id,x,y", [(spell.format(t), *r[:3]) for t, *r in reports()]))


def test_minutes_and_seconds_are_not_taken_for_hours_in_silence(tmp_path):
    with pytest.warns(CrabWarning, match="if it is minutes and seconds, write 0:10:00"):
        read(tmp_path, "time,id,x,y", [(f"10:0{t}", *rest[:3]) for t, *rest in reports()])


@pytest.mark.parametrize(
    ("header", "per_second"),
    [("time_ms", 1000), ("Time (ms)", 1000), ("timestampUs", 1e6), ("t [min]", 1 / 60)],
)
def test_a_header_gives_the_unit_of_time(tmp_path, header, per_second):
    rows = [(t * per_second, *rest[:3]) for t, *rest in reports()]
    assert_clean(read(tmp_path, f"{header},id,x,y", rows))


@pytest.mark.parametrize(
    ("per_second", "unit"),
    [(1000, "milliseconds, to agree"), (1 / 86400, "days"), (1 / 3600, "hours")],
)
def test_a_unit_that_only_the_motion_shows_is_said(tmp_path, per_second, unit):
    rows = [(t * per_second, *rest) for t, *rest in reports()]
    with pytest.warns(CrabWarning, match=f"read the times as {unit}"):
        assert_clean(read(tmp_path, "time,id,x,y,vx,vy", rows))


def test_day_and_month_are_never_guessed_in_silence(tmp_path):
    rows = timed("%m/%d/%Y %H:%M:%S", START.replace(month=3, day=4))
    with pytest.warns(CrabWarning, match="as 2024-03-04, not 2024-04-03"):
        assert_clean(read(tmp_path, "time,id,x,y", rows))
    assert_clean(read(tmp_path, "time (mm/dd/yyyy),id,x,y", rows))
    far_apart = [("01/02/2024 08:00", "a", 300, 0), ("03/05/2024 08:00", "a", 310, 0)]
    with pytest.raises(InputError, match="'01/02/2024' is ambiguous"):
        read(tmp_path, "time,id,x,y", far_apart)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["13/01/2024 08:00", "01/14/2024 08:00"], "line 3: .* not in the order of those above"),
        (["2024-01-13 08:00:00", "08:00:01"], "line 3: .* a date in every row, or in none"),
        (["2024-01-13 08:00:00 IST", "2024-01-13 08:00:01Z"], "'IST' is not one that we know"),
        (["2024-02-30 08:00:00", "0"], "line 2: time must be"),
        (["0", ""], "line 3: time is missing"),
    ],
)
def test_times_that_cannot_be_read_are_named(tmp_path, times, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, "time,id,x,y", [(time, "a", 300, 0) for time in times])


def test_times_that_a_spreadsheet_rounded_are_refused(tmp_path):
    with pytest.raises(InputError, match="has a spreadsheet rounded the times"):
        read(tmp_path, "time,id,x,y", timed(lambda at: f"{at.timestamp() * 1000:.5E}"))


OWN_CLOCKS = {
    "a": SECONDS,
    "b": (0, 0.3, 1.3, 2.3, 3.3, 4.3, 5),
    "c": (0, 0.71, 1.68, 3.9, 4.72, 5),
}


@pytest.mark.parametrize("order", ORDERS)
def test_vehicles_on_their_own_clocks_meet_at_common_instants(tmp_path, order):
    assert_clean(read(tmp_path, "time,id,x,y,vx,vy", ORDERS[order](reports(OWN_CLOCKS.get))))


def test_clocks_that_are_a_little_off_add_no_frame(tmp_path):
    lead_s = {"a": 0, "b": 0.01, "c": -0.01}
    rows = reports(lambda name: [t + lead_s[name] for t in SECONDS])
    assert_clean(read(tmp_path, "time,id,x,y,vx,vy", rows))


def test_a_vehicle_that_reports_less_often_stays_on_the_road(tmp_path):
    times = {"a": SECONDS, "b": (0, 2, 4, 5), "c": (0, 5)}
    assert_clean(read(tmp_path, "time,id,x,y,vx,vy", reports(times.get)))


def test_a_long_silence_takes_a_vehicle_off_the_road(tmp_path):
    times = {"a": range(70), "b": (0, 1, 2, 3, 66, 67, 68, 69), "c": ()}
    frames = read(tmp_path, "time,id,x,y,vx,vy", reports(times.get))
    assert tuple(frame.time_s for frame in frames if "b" in frame.ids) == times["b"]


def compass(vx, vy):
    return math.degrees(math.atan2(vx, vy)) % 360


def polar(per_mps, heading=compass):
    return [(*row, math.hypot(vx, vy) * per_mps, heading(vx, vy)) for *row, vx, vy in reports()]


@pytest.mark.parametrize(
    ("headers", "per_mps"),
    [
        *((f"speed,{name}", 1) for name in ("heading", "course", "bearing", "angle", "azimuth")),
        ("Speed (km/h),Heading (°)", 3.6),
        ("speed_kph,heading_deg", 3.6),
        ("speedMph,direction", 1 / 0.44704),
        ("SOG [kn],COG", 3600 / 1852),
        ("velocity m/s,track", 1),
        ("speed_m_s,compass", 1),
        ("km/h,Direction of travel", 3.6),
        ("vehicle_speed_miles_per_hour,heading_deg_true", 1 / 0.44704),
        ("speed_km_h,course over ground", 3.6),
    ],
)
def test_speed_and_heading_give_the_velocity(tmp_path, headers, per_mps):
    frames = read(tmp_path, f"time,id,x,y,{headers}", polar(per_mps))
    assert frames[0].velocity_mps is not None
    assert_clean(frames)


@pytest.mark.parametrize(("headers", "lacking"), [("speed,way", "heading"), ("pace,cog", "speed")])
def test_half_a_velocity_is_passed_over_with_a_note(tmp_path, caplog, headers, lacking):
    caplog.set_level("INFO", "crabpgm")
    assert read(tmp_path, f"time,id,x,y,{headers}", polar(1))[0].velocity_mps is None
    assert f"with no column '{lacking}'" in caplog.text


def test_cells_may_carry_their_units(tmp_path):
    rows = [
        (*row, f"{speed:.3f} km/h", f"{heading:.2f} deg") for *row, speed, heading in polar(3.6)
    ]
    frames = read(tmp_path, "time,id,x,y,speed,heading", rows)
    assert frames[0].velocity_mps is not None
    assert_clean(frames)


@pytest.mark.parametrize("cell", ["#DIV/0!", "NaN", "-1"])
def test_a_faulty_speed_is_named_and_made_up_for(tmp_path, cell):
    rows = polar(1)
    rows[4] = (*rows[4][:4], cell, 90)
    with pytest.warns(CrabWarning, match="line 6: cannot read the speed .* in 1 such row "):
        assert_clean(read(tmp_path, "time,id,x,y,speed_mps,heading", rows))


def test_a_heading_may_have_a_degree_sign_or_be_a_point_of_the_compass(tmp_path):
    rows = [(0, "a", 300, 0, 2, "W"), (0, "b", 400, 0, 3, "180°"), (0, "c", 500, 0, 0, "")]
    (frame,) = read(tmp_path, "time,id,x,y,speed_mps,heading", rows)
    assert frame.velocity_mps.tolist() == [[-2, 0], [0, -3], [0, 0]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (polar(3.6), "'speed' as km/h"),
        (polar(1 / 0.44704), "'speed' as mph"),
        (polar(1, lambda vx, vy: math.radians(compass(vx, vy))), "radians clockwise"),
        (polar(1, lambda vx, vy: 90 - compass(vx, vy)), "degrees counter-clockwise from"),
        (polar(1, lambda vx, vy: compass(-vx, -vy)), "velocities are taken from the positions"),
    ],
)
def test_units_that_the_headers_leave_out_are_found_and_said(tmp_path, rows, message):
    with pytest.warns(CrabWarning, match=message):
        assert_clean(read(tmp_path, "time,id,x,y,speed,heading", rows))


SITES = {"gnbs": [{"id": "g", "lat": 45.06, "lon": 7.66}], "zones": []}


@pytest.mark.parametrize("none", ["", "NaN", "NA", "null"])
def test_a_receiver_without_a_fix_is_left_out_with_a_word(tmp_path, none):
    rows = [(t, 45.06 + t * 1e-4, 7.66) for t in range(9)]
    rows[3:5] = (3, 0, 0), (4, none, none)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        frames = read(tmp_path, "time,lat,lon", rows, load_network(SITES))
    assert [str(w.message).partition("left out ")[2][:11] for w in said] == ["1 of 9 rows"] * 2
    assert [frame.time_s for frame in frames] == [0, 1, 2, 5, 6, 7, 8]
    assert frames[-1].xy[0] == pytest.approx([0, 8 * 11.11], abs=0.1)


GPX = """<gpx xmlns="http://www.topografix.com/GPX/1/1">
<metadata><name>Monday</name><time>2020-01-01T00:00:00Z</time></metadata>
<wpt lat="1" lon="1"><name>home</name></wpt>
<trk><name>bus</name><trkseg>
<trkpt lat="45.06" lon="7.66"><ele>9</ele><time>2024-03-04T08:00:00Z</time></trkpt>
<trkpt lat="45.0601" lon="7.66"><time>2024-03-04T08:00:01Z</time><name>stop</name></trkpt>
</trkseg></trk>
<trk><trkseg><trkpt lat="45.06" lon="7.66"><time>2024-03-04T09:00:01+01:00</time></trkpt></trkseg>
</trk></gpx>"""


def test_each_track_of_a_gpx_file_is_a_vehicle(tmp_path):
    frames = list(load_trace(written(tmp_path, "ride.gpx", GPX), network=load_network(SITES)))
    assert [frame.ids for frame in frames] == [("bus",), ("bus", "ride")]
    assert frames[1].xy == pytest.approx(np.array([[0, 11.11], [0, 0]]), abs=0.01)


@pytest.mark.parametrize("kind", ["frame", "parquet", "xlsx"])
def test_typed_tables_give_what_text_does(tmp_path, kind):
    pandas = pytest.importorskip("pandas")
    rows = timed(lambda at: at.replace(tzinfo=None))
    source = table = pandas.DataFrame(rows, columns=["time", "id", "x", "y"])
    if kind != "frame":
        pytest.importorskip("pyarrow" if kind == "parquet" else "openpyxl")
        source = tmp_path / f"t.{kind}"
        (table.to_parquet if kind == "parquet" else table.to_excel)(source, index=False)
    frames = list(load_trace(source))
    assert_clean(frames)
    assert frames[0].time_s == START.timestamp()
