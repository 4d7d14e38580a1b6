"""The readers' guesses are checked against the data, reported, and can be overridden."""

import datetime as dt
import functools
import io
import json
import operator
import random
import re
import subprocess
import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

from crabpgm import CrabWarning, InputError, load_network, load_trace
from crabpgm.formats.gis.projection import Projection
from crabpgm.formats.network.importing import ImportRequest, import_network
from crabpgm.formats.trace import save_trace, time_in
from tests.formats.samples import plain, written, zipped

START = dt.datetime(2025, 3, 14, 9, 0, tzinfo=dt.UTC)
SITE = "id,lat,lon\nmast,52.2,-9.3\n"
FLEET = [
    (START + dt.timedelta(seconds=t), name, round(52.2 + n * 3e-3, 6), round(-9.3 + t * 15e-5, 6))
    for t in range(6)
    for n, name in enumerate(("a", "b", "c"))
]
"""Three vehicles, 330 m apart, that drive east at 10 m/s: (time, id, lat, lon)."""
ONE = [row for row in FLEET if row[1] == "a"]


def text(header, pattern, rows=FLEET):
    lines = (
        pattern.format(t=t, s=int(t.timestamp()), id=name, lat=lat, lon=lon, west=-lon, n=n)
        for n, (t, name, lat, lon) in enumerate(rows)
    )
    return header + "\n" * bool(header) + "\n".join(lines) + "\n"


@pytest.fixture
def network():
    return load_network({"gnbs": [{"id": "mast", "lat": 52.2, "lon": -9.3}], "zones": []})


@pytest.fixture
def imported(tmp_path):
    """Import files given by their contents, and return the network and the warnings."""

    def run(gnbs=SITE, zones=None, **options):
        files = {"gnbs": gnbs} | ({} if zones is None else {"zones": zones})
        names = {key: str(written(tmp_path, key, content)) for key, content in files.items()}
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", CrabWarning)
            result = import_network(ImportRequest(**names, **options))
        return result, "\n".join(str(warning.message) for warning in said)

    return run


def assert_tracks(trace, network, rows=FLEET, metres=0.01):
    found = sorted((frame.time_s, *xy) for frame in trace for xy in frame.xy.tolist())
    xy = Projection(network.crs).to_plane(np.array([(lon, lat) for _, _, lat, lon in rows]))
    expected = [(row[0].timestamp(), *point) for row, point in zip(rows, xy.tolist(), strict=True)]
    by_place = operator.itemgetter(0, 2)
    assert np.array(sorted(found, key=by_place)) == pytest.approx(
        np.array(sorted(expected, key=by_place)), abs=metres, rel=0
    )
    assert len({name for frame in trace for name in frame.ids}) == len({row[1] for row in rows})


def gtfs_feeds():
    feeds = {}
    for t, name, lat, lon in FLEET:
        position, time = {"latitude": lat, "longitude": lon}, str(int(t.timestamp()))
        report = {"trip": {"routeId": "7"}, "vehicle": {"id": name}, "position": position}
        entity = {"id": f"{time}{name}", "vehicle": report | {"timestamp": time}}
        feeds.setdefault(time, {"header": {"timestamp": time}, "entity": []})["entity"].append(
            entity
        )
    return "\n".join(map(json.dumps, feeds.values()))


def timed_points():
    features = [
        {
            "type": "Feature",
            "properties": {"bus": name, "time": t.isoformat()},
            "geometry": {"type": "Point", "coordinates": [lon, lat]},
        }
        for t, name, lat, lon in FLEET
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


GEOLIFE = (
    "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,My Track,0,0,2,8421376\n0"
)
LAYOUTS = {
    "T-Drive": (
        text("", "{id},{t:%F %T},{lon},{lat}"),
        FLEET,
        {"id": 1, "time": 2, "lon": 3, "lat": 4},
    ),
    "Cabspotting": (text("", "{lat} {lon} 0 {s}", ONE[::-1]), ONE, {"lat": 1, "lon": 2, "time": 4}),
    "Rome": (
        text("", "{id};{t:%F %T}+00;POINT({lat} {lon})"),
        FLEET,
        {"id": 1, "time": 2, "lat_lon": 3},
    ),
    "GeoLife": (
        text(GEOLIFE, "{lat},{lon},0,492,45730.375,{t:%F},{t:%T}", ONE),
        ONE,
        {"lat": 1, "lon": 2, "date": 6, "time": 7},
    ),
    "positions under a header": (
        text("Export\nwho,when,b,l", "{id},{s},{lat},{lon}"),
        FLEET,
        {"id": "who", "time": 2, "lat": 3, "lon": 4},
    ),
    "GTFS Realtime as a table": (
        text(
            "vehicle.trip.route_id,vehicle.vehicle.id,vehicle.timestamp,"
            "vehicle.position.latitude,vehicle.position.longitude",
            "7,{id},{s},{lat},{lon}",
        ),
        FLEET,
        {},
    ),
    "a logger's hemispheres": (
        text("DATE,TIME,LATITUDE,N/S,LONGITUDE,E/W", "{t:%Y/%m/%d},{t:%T},{lat},N,{west},W", ONE),
        ONE,
        {},
    ),
    "signed under E/W": (text("time,Lat N/S,Lon E/W", "{s},{lat},{lon}", ONE), ONE, {}),
    "WKT": (text("taxi,time,geometry", "{id},{s},POINT ({lon} {lat})"), FLEET, {}),
    "GeoJSON": (timed_points(), FLEET, {}),
    "zipped": (zipped({"log.csv": text("id,time,lat,lon", "{id},{s},{lat},{lon}")}), FLEET, {}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_public_layouts_are_read_in_silence(tmp_path, network, imported, name):
    content, rows, columns = LAYOUTS[name]
    trace = load_trace(written(tmp_path, "trace", content), network=network, columns=columns)
    assert_tracks(trace, network, rows)
    found, said = imported(
        zones=content, columns={f"zones.{k}": str(v) for k, v in columns.items()}
    )
    assert (len(found.zone_ids), said) == (len(rows) // 6, "")


def shifting_entities():
    lines = (
        f"{(n + n // 3) % 3},{row[1]},{n // 3},{row[2]},{row[3]}" for n, row in enumerate(FLEET)
    )
    return "id,vehicle_id,time,lat,lon\n" + "\n".join(
        re.sub(r"(?<=[abc],)\d", lambda t: str(int(START.timestamp()) + int(t[0])), line)
        for line in lines
    )


GUESSED = {
    "a row counter": (
        text("id,bus,time,lat,lon", "{n},{id},{s},{lat},{lon}"),
        FLEET,
        "id from 'bus'",
    ),
    "a counter in each feed": (shifting_entities(), FLEET, "id from 'vehicle_id'"),
    "a counter and one vehicle": (
        text("id,time,lat,lon", "{n},{s},{lat},{lon}", ONE),
        ONE,
        "one vehicle",
    ),
    "an unknown id": (
        text("id,line,Wagen,time,lat,lon", "{n},7,{id},{s},{lat},{lon}"),
        FLEET,
        "'Wagen'",
    ),
    "a trip for all": (
        text("trip,cab,time,lat,lon", "t1,{id},{s},{lat},{lon}"),
        FLEET,
        "id from 'cab'",
    ),
    "an unknown time": (
        text("id,seen,lat,lon", "{id},{t:%F %T},{lat},{lon}"),
        FLEET,
        "time from 'seen'",
    ),
    "unknown Unix time": (text("id,tst,lat,lon", "{id},{s},{lat},{lon}"), FLEET, "time from 'tst'"),
    "a time of words": (
        text("id,time,ts,lat,lon", "{id},day,{s},{lat},{lon}"),
        FLEET,
        "time from 'ts'",
    ),
    "latitude first in WKT": (
        text("id,time,geom", "{id},{s},POINT({lat} {lon})"),
        FLEET,
        "swapped",
    ),
    "GTFS Realtime as JSON": (gtfs_feeds(), FLEET, "id from 'vehicle.vehicle.id'"),
}


@pytest.mark.parametrize("name", GUESSED)
def test_the_data_overturns_a_header_with_one_warning(tmp_path, network, imported, name):
    content, rows, words = GUESSED[name]
    with pytest.warns(CrabWarning, match=words):
        assert_tracks(load_trace(written(tmp_path, "t", content), network=network), network, rows)
    found, said = imported(zones=content)
    assert len(found.zone_ids) == len(rows) // 6
    assert "--column zones." in said
    assert "\n" not in said


def test_a_table_with_times_never_becomes_a_list_in_silence(imported, tmp_path):
    anonymous = text("time,lat,lon", "{s},{lat},{lon}")
    with pytest.raises(InputError, match=r"zones.id=HEADER, or for a list of zones, .*time=none"):
        imported(zones=anonymous)
    found, said = imported(zones=anonymous, columns={"zones.time": "none"})
    assert (len(found.zone_ids), said) == (18, "")
    with pytest.raises(InputError, match=r"two columns for 'time'.*zones.time=1"):
        imported(zones=text("time,Time,lat,lon", "{s},{s},{lat},{lon}", ONE))
    with pytest.raises(InputError, match="--time-format PATTERN"):
        imported(zones=text("time,lat,lon", "{t:%j|%M|%S|%H}h,{lat},{lon}", ONE))
    found, said = imported(zones=text("vehicle_id,time,lat,lon", "{n},{s},{lat},{lon}", ONE))
    assert len(found.zone_ids) == 6
    assert "read each row as a vehicle" in said
    files = {"gnbs": written(tmp_path, "g", SITE), "zones": written(tmp_path, "z", anonymous)}
    with pytest.warns(CrabWarning, match="ignored the times in 'time'"):
        load_network(files)


def test_a_file_with_no_header_is_refused_with_the_option(imported):
    with pytest.raises(InputError, match=r"its position, as in --column zones.lat=HEADER"):
        imported(zones=LAYOUTS["T-Drive"][0])


@pytest.mark.parametrize(("scale", "warns"), [(1, False), (1 / 0.3048, True), (1.63, True)])
def test_x_and_y_must_agree_with_the_degrees(imported, scale, warns):
    rows = (
        f"s{n},{52.2 + n / 100},9.3,{5000 * scale},{(7000 + 1112.7 * n) * scale}" for n in range(3)
    )
    found, said = imported("id,lat,lon,X,Y\n" + "\n".join(rows))
    assert np.diff(found.gnb_xy[:, 1]) == pytest.approx(1112.7, abs=0.1)
    assert ("so read the degrees" in said, found.crs is not None) == (warns, warns)


@pytest.mark.parametrize(
    ("header", "cell", "height_m"),
    [
        *((header, "30", 30) for header in ("ROOFTOP_HEIGHT_M", "shaft", "LOFT height")),
        *(
            (header, "30", 9.144)
            for header in ("HEIGHTFT", "heightFt", "Height (ft AGL)", "AGL_FEET")
        ),
        ("h", "1,200 ft", 365.76),
        ("h (ft)", "1,200", 365.76),
        ("h", "12,5 ft", 3.81),
        ("h", "12,500", 12.5),
    ],
)
def test_units_of_height_are_whole_words(imported, header, cell, height_m):
    found, _ = imported(f"id;x;y;{header}\na;0;0;{cell}", columns={"z": header})
    assert found.gnb_z == pytest.approx([height_m])


@pytest.mark.parametrize(
    ("content", "units"),
    [
        ("id,X (ft),Y (ft),Height_ft\na,1000,500,100", {}),
        ("id,x,y,height\n,ft,ft,ft\na,1000,500,100", {}),
        ("id,x,y,height_m\na,1000,500,100", {"xy": "ft", "z": "feet"}),
    ],
)
def test_feet_by_header_row_or_option(imported, content, units):
    found, said = imported(content, units=units)
    assert [*found.gnb_xy[0], *found.gnb_z, said] == pytest.approx([304.8, 152.4, 30.48, ""])


def test_a_site_list_by_position(imported):
    rows = "CO|1001|52|12|0|N|9|18|0|W\nCO|1002|52|12|36|N|9|18|0|W\n"
    parts = [
        f"{axis}{part}"
        for axis in ("lat", "lon")
        for part in ("", "_minutes", "_seconds", "_hemisphere")
    ]
    found, said = imported(rows, columns={name: str(n) for n, name in enumerate(["id", *parts], 2)})
    assert (found.gnb_ids, said) == (("1001", "1002"), "")
    lon_lat = Projection(found.crs).to_lon_lat(found.gnb_xy)
    assert lon_lat == pytest.approx(np.array([[-9.3, 52.2], [-9.3, 52.21]]))


@pytest.mark.parametrize("row", ["Point,x", "GPS,", ","])
def test_a_row_of_data_is_not_taken_for_a_header_or_for_units(imported, row):
    sites = "Shape,type,the_geom\n" + "".join(f"{row},POINT (9.3 52.{n})\n" for n in (1, 2, 3))
    assert len(imported(sites)[0].gnb_ids) == 3


def test_a_repeated_id_gives_way_unless_it_is_named(imported):
    sites = "name,fid,x,y\nHigh St,17,0,0\nHigh St,4,900,0\n"
    found, said = imported(sites)
    assert found.gnb_ids == ("17", "4")
    assert "read id from 'fid', since 'name' has repeats" in said
    with pytest.raises(InputError, match="duplicate id 'High St'"):
        imported(sites, columns={"id": "name"})


def times_of(times, **options):
    trace = load_trace({"time": times, "x": 300, "y": 0}, **options)
    return [frame.time_s for frame in trace if frame.ids]


def test_rising_numbers_are_not_reordered():
    times = [0, 1, 2, 86300, 86301]
    with pytest.warns(CrabWarning, match="read the times as they are.*time_format='clock'"):
        assert times_of(times) == times
    assert times_of(times, time_format="elapsed") == times
    assert times_of(times, time_format="clock") == [86300, 86301, 86400, 86401, 86402]
    with pytest.warns(CrabWarning, match="after midnight.*time_format='elapsed'"):
        assert times_of(times[::-1])[0] == 86300


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ("2025-03-14 17:00:00 CST", {"time_zone": "Asia/Shanghai"}),
        ("2025年3月14日 17:00:00", {"time_zone": "+08:00"}),
        ("2025-03-14 14:30:00 IST", {"time_zone": "Asia/Kolkata"}),
        ("2025-03-14 04:00:00", {"time_zone": "America/Chicago"}),
        ("2025-03-14 03:00:00 CST", {"time_zone": "America/Chicago"}),
        ("2025-03-14T10:00:00+01:00", {"time_zone": "Asia/Shanghai"}),
        (START.timestamp(), {"time_zone": "Asia/Shanghai"}),
        ("25/03/14 09:00:00", {"time_format": "ymd"}),
        ("073 of 2025, 0900", {"time_format": "%j of %Y, %H%M"}),
        (START.timestamp() / 60, {"units": {"time": "min"}}),
    ],
)
def test_the_format_and_zone_of_times_can_be_given(cell, options):
    assert times_of([cell], **options) == [START.timestamp()]


def test_a_pattern_spans_the_columns_of_date_and_time():
    table = {"date": "140325", "time": ["090000"], "x": 300, "y": 0}
    assert next(iter(load_trace(table, time_format="%d%m%y %H%M%S"))).time_s == START.timestamp()


def test_an_ambiguous_zone_gets_a_warning():
    with pytest.warns(CrabWarning, match="CST as UTC-6, though it is also the time of China"):
        assert times_of(["2025-03-14 03:00:00 CST"]) == [START.timestamp()]


@pytest.mark.parametrize("typed", ["01:00:00", "2025-03-15 01:00:00"])
def test_a_typed_time_is_in_the_zone_too(typed):
    trace = load_trace({"time": ["2025-03-15 00:59:59"], "x": 300, "y": 0}, time_zone="+08:00")
    zone = dt.timezone(dt.timedelta(hours=8))
    assert time_in(trace, typed, zone) == next(iter(trace)).time_s + 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"tme": "a"}}, "columns: unknown name 'tme'; did you mean 'time'?"),
        ({"columns": {"id": "taxi"}}, "there is no column 'taxi'"),
        ({"columns": {"id": 9}}, "there is no column '9'"),
        ({"columns": {"id": 0}}, "counted from 1"),
        ({"columns": ["id"]}, "must be a mapping"),
        ({"units": {"time": "furlongs"}}, "units: time cannot be 'furlongs'"),
        ({"time_format": "dd/mm"}, "time_format: must be one of dmy"),
        ({"time_format": "%H:%M"}, "'5' does not match the format '%H:%M'"),
        ({"time_zone": "Mars/Olympus"}, "time_zone: must be a name such as"),
    ],
)
def test_bad_overrides_are_named(options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        times_of([5], **options)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (",a,52.2,-9.3,SPS", "no time"),
        ("1741942803,,52.2,-9.3,SPS", "no id"),
        ("1741942803,d,91,181,SPS", "over 500 km"),
        ("1741942803,d,52.2,,SPS", "no position"),
        ("1741942803,d,52.2,-9.3,NO FIX", "no fix"),
        ("1741942805,a,52.2,-9.2992,SPS", "second position"),
    ],
)
def test_an_imperfect_row_is_left_out_and_counted(tmp_path, network, row, cause):
    path = written(tmp_path, "t", text("time,id,lat,lon,valid", "{s},{id},{lat},{lon},SPS") + row)
    with pytest.warns(CrabWarning, match=f"left out 1 of 19 rows: .*{cause}"):
        assert_tracks(load_trace(path, network=network), network)


def test_five_fixes_a_second_are_one_vehicle_but_two_tracks_are_not():
    table = {"time": np.arange(30) // 5, "x": 300 + 2.0 * np.arange(30), "y": 0}
    with pytest.warns(CrabWarning, match="left out 24 of 30 rows"):
        assert [frame.xy[0, 0] for frame in load_trace(table)] == [300, 310, 320, 330, 340, 350]
    with pytest.raises(InputError, match="not those of one vehicle"):
        load_trace(table | {"y": 30 * (np.arange(30) % 2)})


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}"


@pytest.mark.parametrize("kinds", [("RMC", "GGA"), ("GGA",)])
def test_nmea_without_its_void_and_damaged_sentences(tmp_path, network, kinds):
    lines = ["8.0,E,1*4F", sentence("GPGSV,1,1,00")]
    for t, _, _, lon in ONE:
        fix = f"5212.00000,N,009{(-lon - 9) * 60:08.5f},W"
        bodies = {"RMC": f"A,{fix},19.9,90.0,140325,,", "GGA": f"{fix},1,08,0.9,5.0,M,46.9,M,,"}
        lines += [f"NMEA,{sentence(f'GN{kind},{t:%H%M%S}.00,{bodies[kind]}')},17" for kind in kinds]
    void = {"RMC": "V,,,,,,,140325,,", "GGA": ",,,,0,00,,,,,,,"}
    lines += [sentence(f"GN{kind},090006.00,{void[kind]}") for kind in kinds]
    lines += [line.replace("5212", "5213") for line in lines[2 : 2 + len(kinds)]]
    with pytest.warns(CrabWarning, match="left out 2 of 8 points"):
        trace = load_trace(written(tmp_path, "drive.log", "\r\n".join(lines)), network=network)
    day = dt.timedelta(0) if "RMC" in kinds else dt.timedelta(START.timestamp() // 86400)
    assert_tracks(trace, network, [(t - day, *rest) for t, *rest in ONE], metres=0.02)


def workbook(height, merge=None):
    book = openpyxl.Workbook()
    for row in [("id", "x", "y", "height"), ("a", 0, 0, 25), ("b", 200, 0, height)]:
        book.active.append(row)
    if merge:
        book.active.merge_cells(merge)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def open_document(first, second):
    def row(*cells, last=""):
        cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
        return f"<table:table-row>{''.join(map(cell.format, cells))}{last}</table:table-row>"

    height = (
        f'<table:table-cell {first} office:value-type="float" office:value="25"></table:table-cell>'
    )
    rows = (
        row("id", "x", "y", "height") + row("a", 0, 0, last=height) + row("b", 200, 0, last=second)
    )
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f'<table:table table:name="List">{rows}</table:table>',
        }
    )


def test_a_merged_cell_holds_for_all_its_rows(imported):
    spanned = open_document('table:number-rows-spanned="2"', "<table:covered-table-cell/>")
    for content in (workbook(None, "D2:D3"), spanned):
        assert imported(content)[0].gnb_z.tolist() == [25, 25]


def test_an_error_or_a_formula_with_no_value_is_refused(imported):
    error = (
        '<table:table-cell office:value-type="string" office:string-value="" '
        'calcext:value-type="error"><text:p>#REF!</text:p></table:table-cell>'
    )
    books = (
        (workbook("#DIV/0!"), "#DIV/0!"),
        (workbook("=D2+1"), "#FORMULA"),
        (open_document("", error), "#REF!"),
    )
    for content, shown in books:
        with pytest.raises(InputError, match=f"row 3: z must be a number, not '{shown}"):
            imported(content, settings={"geometry": "3d"})


def test_every_container_gives_the_same_list(imported):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"Site": ["a", "b"], "lat": [52.2, 52.21], "lon": 9.3, "E/W": "W"})
    frame.to_excel(book := io.BytesIO(), index=False)
    contents = (
        frame.to_csv(index=False),
        frame.to_json(orient="records"),
        frame.to_parquet(),
        book.getvalue(),
    )
    networks = [plain(imported(content)[0]) for content in contents]
    assert networks == networks[:1] * 4
    assert "+lon_0=-9.30" in networks[0]["crs"]


def test_demands_and_weights_come_from_traces_and_lists(tmp_path, imported):
    content = (
        "time,id,x,y,demand_mbps,utility_weight\n0,bus,300,0,1000,4\n0,car,0,300,,\n1,bus,310,0,,4"
    )
    trace = load_trace(written(tmp_path, "t.csv", content))
    save_trace(trace, tmp_path / "saved.csv")
    for each in (trace, load_trace(tmp_path / "saved.csv")):
        assert (each.demand_mbps, each.utility_weight) == ({"bus": 1000}, {"bus": 4})
    for zones in (content, content.replace("time", "note").rpartition("\n")[0]):
        found, _ = imported("x,y\n0,0", zones)
        assert plain([found.zone_demands_mbps, found.zone_weights]) == [[1000, np.inf], [4, 1]]
    assert "keeps its first" in imported("x,y\n0,0", content + "0")[1]
    assert (
        "ignored 'priority'"
        in imported("x,y\n0,0", content.replace("utility_weight", "priority"))[1]
    )


TABLES = {
    "zones": [
        text("vehicle_id,timestamp,latitude,longitude", "{id},{t:%F %T},{lat},{lon}"),
        text("trip_id,device,gps_time,server_time,lat,lon", "t{id},d{id},{s},{s}.5,{lat},{lon}"),
        text("timeMs,lat,LongitudeW,speedKph,heading", "{n}000,{lat},{west},36.9,90", ONE),
        text("Wagen,seen,lat,N/S,lon,E/W", "{id},{t:%T},{lat},N,{west},W"),
        "zone,lat,lon,vehicles\nq,52.2,-9.301,3\nr,52.201,-9.3,2\n",
    ],
    "gnbs": [
        "Site Name,Latitude,Longitude,heightFt\nA,52.2,9.3,100\nB,52.21,9.3,80\n",
        "site,sector,lat,lon,azimuth\nA,1,52.2,9.3,0\nA,2,52.2,9.3,120\nB,1,52.21,9.3,270\n",
        "name,sector,lat,lon\nA,1,52.2,9.3\nA,2,52.2,9.3\nB,1,52.21,9.3\n",
        "site,x,y,Azimuth 1,Azimuth 2\nA,0,0,0,120\nB,900,0,270,90\n",
        "Label,Code,x,y,mast height,tower height\nA,k7,0,0,20,25\nB,k9,900,0,30,35\n",
        "id,lat_d,lat_m,lat_s,lon_d,lon_m,lon_s\nA,52,12,0,9,18,0\nB,52,12,36,9,18,0\n",
    ],
}


def rearranged(content, draw):
    """Return the table with a row counter added, its columns shuffled or its headers recased."""
    header, *rows = (line.split(",") for line in content.splitlines())
    names = [n for n in ("id", "", "index", "No", "FID", "row_id", "OBJECTID") if n not in header]
    if draw.random() < 0.5:
        start = draw.choice([0, 1, 9000])
        header, rows = (
            [draw.choice(names), *header],
            [[str(n), *r] for n, r in enumerate(rows, start)],
        )
    if draw.random() < 0.5:
        header = [draw.choice([str.upper, str.lower, str.title])(name) for name in header]
    order = (
        draw.sample(range(len(header)), len(header)) if draw.random() < 0.5 else range(len(header))
    )
    return "\n".join(",".join(row[at] for at in order) for row in [header, *rows])


@pytest.mark.parametrize(
    ("key", "content"), [(k, c) for k in TABLES for c in TABLES[k]], ids=range(11)
)
def test_counters_order_and_case_never_change_a_result_in_silence(imported, key, content):
    clean, draw = imported(**{key: content})[0], random.Random(0)
    for _ in range(25):
        variant = rearranged(content, draw)
        found, said = imported(**{key: variant})
        assert plain(found) == plain(clean) or said, variant
        assert (len(found.gnb_ids), len(found.zone_ids)) == (
            len(clean.gnb_ids),
            len(clean.zone_ids),
        ), variant


def test_loading_a_trace_imports_neither_planners_nor_numba(tmp_path):
    path = written(tmp_path, "t.csv", "time,x,y\n0,300,0\n1,310,0")
    code = f"import crabpgm, sys; list(crabpgm.load_trace({str(path)!r})); print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "crabpgm.formats.trace" in modules.stdout.split()
    assert not re.search(r"\b(numba|crabpgm\.planning)\b", modules.stdout)


@pytest.mark.parametrize(
    ("header", "pattern", "said"),
    [
        ("id,coach,time,lat,lon", "7,{id},{s},{lat},{lon}", "read id from 'coach'"),
        ("time,id,gps_time,lat,lon", "0,{id},{s},{lat},{lon}", "'time' never changes"),
        ("time,id,lat,Side,lon,Side", "{s},{id},{lat},N,{west},W", "holds hemispheres"),
        ("fid,track_fid,time,X,Y", "{n},{id},{s},{lon},{lat}", "read id from 'track_fid'"),
        ("vid,tmstmp,rawlat,rawlng", "{id},{s},{lat},{lon}", None),
    ],
)
def test_a_fleet_is_found_under_misleading_headers(imported, header, pattern, said):
    found, warned = imported(zones=text(header, pattern))
    clean, _ = imported(zones=text("time,id,lat,lon", "{s},{id},{lat},{lon}"))
    assert found.zone_ids == clean.zone_ids
    assert found.zone_xy == pytest.approx(clean.zone_xy)
    assert said in warned if said else not warned


def test_a_snapshot_with_a_row_counter_is_not_one_vehicle(imported):
    rows = "".join(f"{n},bus{n},{52.2 + n * 4e-4},-9.3,{1741942800 + n}\n" for n in range(5))
    found, _ = imported(zones="id,vehicle_id,lat,lon,timestamp\n" + rows)
    assert len(found.zone_ids) == 5


def test_a_row_that_says_no_fix_is_left_out(imported):
    log = text("time,id,lat,lon", "{s},{id},{lat},{lon}") + "1741942809,a,No Fix,No Fix\n"
    found, warned = imported(zones=log)
    assert len(found.zone_ids) == 3
    assert "left out 1 of 19 rows" in warned


def test_headings_too_large_for_radians_are_not_read_as_radians(imported):
    found, warned = imported(
        zones=text("t,id,lat,lon,speed,heading", "{s},{id},{lat},{lon},10,511")
    )
    assert "radians" not in warned
    assert found.velocity_mps[:, 1] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    "sites",
    [
        "id,X,Y,geometry\na,1000,700,POINT (-9.3 52.2)\nb,1000,1065,POINT (-9.3 52.201)",
        'id,X,Y,lat,lon\na,"987,000",0,52.2,-9.3\nb,"987,000",365,52.201,-9.3',
        "id,X,Y,lat,lon\na,10,10,52.2,-9.3\nb,,,52.201,-9.3",
    ],
)
def test_degrees_win_over_x_and_y_that_cannot_be_trusted(imported, sites):
    found, warned = imported(sites)
    assert np.diff(found.gnb_xy, axis=0)[0] == pytest.approx([0, 111.3], abs=0.1)
    assert "so read the degrees" in warned


def test_points_that_repeat_x_and_y_are_not_degrees(imported):
    found, warned = imported("id,x,y,geometry\na,10,20,POINT (10 20)\nb,60,20,POINT (60 20)")
    assert (found.gnb_xy.tolist(), warned) == ([[10, 20], [60, 20]], "")


@pytest.mark.parametrize(
    ("sites", "options", "height_m"),
    [
        ("id;lat;lon;height\na;52,2;9,3;1.200 ft", {}, 365.76),
        ("id,lat,lon,height\na,52.2,9.3,1 200 ft", {}, 365.76),
        ("id,lat,lon,height,height_unit\na,52.2,9.3,100,ft", {}, 30.48),
        ("id,lat,lon,pole_cm\na,52.2,9.3,900", {"columns": {"z": "pole_cm"}}, 9),
    ],
)
def test_the_unit_and_the_thousands_of_a_height(imported, sites, options, height_m):
    assert imported(sites, **options)[0].gnb_z == pytest.approx([height_m])


def test_degrees_and_minutes_as_nmea_writes_them(imported):
    packed, _ = imported("id,lat,NS,lon,EW\na,3954.0000,N,11630.0000,E")
    decimal, _ = imported("id,lat,lon\na,39.9,116.5")
    assert packed.crs == decimal.crs
    assert packed.gnb_xy == pytest.approx(decimal.gnb_xy, abs=1e-3)


@pytest.mark.parametrize(
    ("files", "option"),
    [
        ({"gnbs": "id,lat,lon\na,52.2,9.3\na,52.21,9.3"}, "--column id=none"),
        (
            {"gnbs": "id,X Coord,y\na,9.3,52.2\nb,9.31,52.21"},
            "--column 'lon=X Coord' --column lat=y",
        ),
        ({"zones": "frame,id,lat,lon\n0,a,52.2,-9.3\n1,a,52.2,-9.3"}, "--column zones.time=HEADER"),
        ({"zones": "tiem,id,lat,lon\n0,a,52.2,-9.3\n1,a,52.2,-9.3"}, "--column zones.time=tiem"),
    ],
)
def test_a_refusal_shows_an_option_that_can_be_pasted(imported, files, option):
    with pytest.raises(InputError, match=option):
        imported(**files)


def test_a_weight_gets_a_hint_in_a_list_of_zones_but_not_in_a_log(imported):
    assert "utility_weight" in imported(zones="id,lat,lon,weight\na,52.2,-9.3,2")[1]
    assert not imported(zones="id,lat,lon,height\na,52.2,-9.3,2")[1]
    assert not imported(zones=text("time,id,lat,lon,weight", "{s},{id},{lat},{lon},1800"))[1]
