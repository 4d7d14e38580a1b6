"""Site lists that were made for other ends give the gNBs of a clean one."""

import io
import json
import logging
import re
import zipfile

import openpyxl
import pyproj
import pytest

from crabpgm import CrabWarning, InputError, load_network
from crabpgm.formats.gis.projection import Projection
from tests.formats.samples import written, zipped

LON_LAT = [(-1.55, 53.8), (-1.5475, 53.8025)]
ROWS = "A1,53.8,-1.55\nB2,53.8025,-1.5475\n"
CLEAN = "id,lat,lon\n" + ROWS


def load(folder, content, name="sites.csv", part="", **keys):
    return load_network({"gnbs": f"{written(folder, name, content)}{part}", "zones": []} | keys)


def assert_clean(network, ids=("A1", "B2"), lon_lat=LON_LAT):
    assert network.gnb_ids == ids
    found = Projection(network.crs).to_lon_lat(network.gnb_xy).tolist()
    assert found == [pytest.approx(point, abs=2e-7) for point in lon_lat]


@pytest.mark.parametrize(
    "header",
    [
        *("Site Name", "SITE_ID", "Site Code", "site ref", "Site No.", "Site #", "gNodeB ID"),
        *("eNB Name", "Station", "Base station", "Tower ID", "Cell Name", "Label", "Standort"),
        *("Nom", "Mast", "Tower", "Location Name", "Asset ID", "站点名称", "Название"),
    ],
)
def test_ids_under_another_header(tmp_path, header):
    assert_clean(load(tmp_path, f"{header},Latitude,Longitude\n{ROWS}"))


def test_a_running_number_does_not_hide_the_names(tmp_path):
    content = "No,Site name,lat,lon\n1,A1,53.8,-1.55\n2,B2,53.8025,-1.5475\n"
    assert_clean(load(tmp_path, content))


def test_a_list_without_ids_is_numbered_and_says_so(tmp_path, caplog):
    caplog.set_level(logging.INFO, "crabpgm")
    network = load(tmp_path, "lat,lon,power\n53.8,-1.55,3\n53.8025,-1.5475,3\n")
    assert_clean(network, ("g0", "g1"))
    assert "no column holds ids" in caplog.text


@pytest.mark.parametrize(
    "footer",
    [
        "Total,2,\n",
        "TOTAL: 2 sites\n",
        "Total,107.6025,-3.0975\n",
        "Average,53.80125,-1.54875\n",
        "\nSource: the regulator, 2024\nPrinted 12/03/2024, page 1, of 1, draft\n",
        ",,\n2 rows selected.,,\n",
        "(2 rows affected)\n",
        "* planned, not built,\n",
        "Count,2,2\n",
        "Median,53.80125,-1.54875\n",
        "Grand Total,,\nNotes:,heights are estimates,\n",
        "Summe,,2\n",
        "--- end of report ---\n",
    ],
)
def test_a_footer_is_left_out_and_told(tmp_path, caplog, footer):
    caplog.set_level(logging.INFO, "crabpgm")
    assert_clean(load(tmp_path, CLEAN + footer))
    assert "left out a footer" in caplog.text


def test_subtotals_among_the_rows_are_left_out(tmp_path):
    assert_clean(load(tmp_path, CLEAN.replace("B2", "North Total,,\nB2") + "Subtotal,,\n"))


def test_a_footer_that_is_not_plainly_one_gets_a_warning(tmp_path):
    with pytest.warns(CrabWarning, match="footer of 1 row, from 'Ask the depot'"):
        assert_clean(load(tmp_path, CLEAN + "\nAsk the depot,,\n"))


@pytest.mark.parametrize(
    ("lat", "lon"),
    [
        ("53°48'09\"N", "1°32'51\"W"),
        ("N 53° 48′ 09″", "W 001° 32′ 51″"),
        ("53 48 9 N", "1 32 51 W"),
        ("53:48:09", "-1:32:51"),
        ("53-48-09.0N", "001-32-51.0W"),
        ("53°48.15'N", "1°32.85'W"),
        ("53d48m09sN", "1d32m51sW"),
        ("53º48’09,0” N", "1º32’51,0” W"),
        ("53.8025 N", "1.5475 W"),
        ("53.8025° north", "1.5475° west"),
        ("534809N", "0013251W"),
        ("5348.15N", "00132.85W"),
        ("53N4809", "1W3251"),
        ("53°48'09''n", "1°32'51''w"),
    ],
)
def test_degrees_minutes_and_seconds(tmp_path, lat, lon):
    assert_clean(load(tmp_path, f"id;lat;lon\nA1;53.8;-1.55\nB2;{lat};{lon}\n"))


def test_the_minus_of_zero_degrees_counts(tmp_path):
    network = load(tmp_path, "id,lat,lon\nA1,0°30'S,-0°06'00\"\n")
    assert_clean(network, ("A1",), [(-0.1, -0.5)])


@pytest.mark.parametrize(
    "content",
    [
        "id,lat_deg,lat_min,lat_sec,lat_dir,lon_deg,lon_min,lon_sec,lon_dir\n"
        "A1,53,48,0,N,1,33,0,W\nB2,53,48,9,N,1,32,51,W\n",
        "id,Latitude,N/S,Longitude,E/W\nA1,53.8,N,1.55,W\nB2,53.8025,N,1.5475,W\n",
        "id,Y (lat),X (lon)\n" + ROWS,
        "id,Latitude (ETRS89),Longitude (ETRS89)\n" + ROWS,
        "id,Latitude (N),Longitude (W)\nA1,53.8,1.55\nB2,53.8025,1.5475\n",
        "id,lat,LongitudeW\nA1,53.8,-1.55\nB2,53.8025,1°32'51\n",
        'id,"Lat, Long"\nA1,"53.8, -1.55"\nB2,"53.8025, -1.5475"\n',
        "id;Coordinates\nA1;53°48'N 1°33'W\nB2;53°48'09\"N 1°32'51\"W\n",
        "id,WKT\nA1,POINT (-1.55 53.8)\nB2,POINT (-1.5475 53.8025)\n",
    ],
)
def test_positions_in_more_columns_or_fewer(tmp_path, content):
    assert_clean(load(tmp_path, content))


CELLS_HEADER = (
    "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal\n"
)
CELLS = (
    "NR,234,10,7,11,0,-1.55,53.8,900,4,1,16,17,0\nLTE,234,15,7,{},,-1.5475,53.8025,9,4,1,6,7,0\n"
)


@pytest.mark.parametrize("header", [CELLS_HEADER, ""])
def test_opencellid(tmp_path, header):
    assert_clean(load(tmp_path, header + CELLS.format(12)), ("11", "12"))
    ids = ("NR-234-10-7-11", "LTE-234-15-7-11")
    assert_clean(load(tmp_path, header + CELLS.format(11)), ids)


def test_opencellid_as_its_api_replies(tmp_path):
    cells = [
        {"lat": lat, "lon": lon, "mcc": 234, "mnc": 10, "lac": 7, "cellid": 11 + n, "radio": "NR"}
        for n, (lon, lat) in enumerate(LON_LAT)
    ]
    reply = json.dumps({"count": 2, "cells": cells})
    assert_clean(load(tmp_path, reply, "cells.json"), ("11", "12"))


A, B = "53.8,-1.55", "53.8025,-1.5475"


@pytest.mark.parametrize(
    "content",
    [
        f"site,sector,lat,lon,azimuth\nA1,1,{A},0\nA1,2,{A},120\nB2,1,{B},270\n",
        f"site,sector,lat,lon,Azimuth (°)\nA1,a,{A},0°\nB2,a,{B},-90\nA1,b,{A},120°\n",
        f"Cell ID,Site ID,lat,lon,Bearing\n7,A1,{A},360\n8,A1,{A},120\n9,B2,{B},W\n",
        f"site,band,lat,lon,azi\nA1,n1,{A},0\nA1,n2,{A},0\nA1,n2,{A},120\nB2,n1,{B},270\n",
        f"site,lat,lon,azimuth\nA1,{A},0\n,,,120\nB2,{B},270\n",
        f"site,lat,lon,Azimuth 1,Azimuth 2\nA1,{A},0,120\nB2,{B},270,\n",
        f"site,lat,lon,Azimuths\nA1,{A},0/120\nB2,{B},270\n",
        f"id,lat,lon,azimuth\nA1-S1,{A},0\nA1-S2,{A},120\nB2_1,{B},270\nB2_2,{B},270\n",
        f"site,lat,lon,Ausrichtung\nA1,{A},0\nA1,{A},120\nB2,{B},270\n",
        f"site,lat,lon,Direction\nA1,{A},0\nA1,{A},120\nB2,{B},270\n",
        "site,lat,lon,azimuth\nA1,53.79999,-1.55,0\nA1,53.80001,-1.55,120\n" + f"B2,{B},270\n",
    ],
)
def test_sectors_become_panels_counted_from_east(tmp_path, caplog, recwarn, content):
    caplog.set_level(logging.INFO, "crabpgm")
    network = load(tmp_path, content)
    assert "rows became 2 gNBs" in caplog.text + "".join(str(w.message) for w in recwarn)
    assert_clean(network)
    assert network.panels_deg == ((90, 330), (180,))


def test_panels_follow_the_turn_of_a_grid(tmp_path):
    content = f"site,lat,lon,azimuth\nA1,{A},0\nA1,{A},180\n"
    convergence = pyproj.Proj("EPSG:32630").get_factors(*LON_LAT[0]).meridian_convergence
    panels = load(tmp_path, content, crs="EPSG:32630").panels_deg[0]
    assert panels == pytest.approx((90 + convergence, 270 + convergence), abs=0.06)


def points(crs=None, key="name"):
    to_crs = pyproj.Transformer.from_crs("OGC:CRS84", crs or "OGC:CRS84", always_xy=True)
    features = [
        {
            "type": "Feature",
            "properties": {key: name},
            "geometry": {"type": "Point", "coordinates": [*to_crs.transform(*point), 30]},
        }
        for name, point in zip(("A1", "B2"), LON_LAT, strict=True)
    ]
    declared = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    return {"type": "FeatureCollection", "features": features} | declared


KML = """<?xml version="1.0"?><kml xmlns="http://www.opengis.net/kml/2.2"><Document><name>x</name>
<Folder><Placemark><name><![CDATA[A1]]></name><Point><coordinates>
 -1.55, 53.8,0 </coordinates></Point></Placemark></Folder>
<Placemark><name>B2</name><MultiGeometry><Point><coordinates>-1.5475,53.8025</coordinates></Point>
</MultiGeometry></Placemark></Document></kml>"""


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


SHEET = [
    ["Radio sites"],
    [],
    [None, "Site Name", "Latitude", "Longitude"],
    [None, "A1", 53.8, -1.55],
    [None, "B2", "53°48'09\"N", "-1,5475"],
    [None, "Total", 2],
]
FILES = {
    "points.geojson": lambda: json.dumps(points()),
    "utm.json": lambda: json.dumps(points("urn:ogc:def:crs:EPSG::32630", "Site_ID")),
    "lines.geojsonl": lambda: "\n".join(map(json.dumps, points()["features"])),
    "sites.kml": lambda: KML,
    "sites.kmz": lambda: zipped({"doc.kml": KML, "files/pin.png": "x"}),
    "sites.zip": lambda: zipped({"export/sites.csv": CLEAN, "__MACOSX/._sites.csv": "x"}),
    "sites.xlsx": lambda: workbook(Cover=[["Draft"]], List=SHEET),
    "misnamed.csv": lambda: workbook(List=SHEET),
}


@pytest.mark.parametrize("name", FILES)
def test_other_kinds_of_file(tmp_path, name):
    assert_clean(load(tmp_path, FILES[name](), name))


def test_of_two_sheets_one_must_be_named(tmp_path):
    content = workbook(North=SHEET[:4], South=SHEET)
    with pytest.raises(InputError, match=r"any sheet of 'North', 'South'.*sites.xlsx#North"):
        load(tmp_path, content, "sites.xlsx")
    assert_clean(load(tmp_path, content, "sites.xlsx", "#south"))


def test_a_lone_cell_far_out_in_a_sheet_is_refused_before_room_is_made(tmp_path):
    with zipfile.ZipFile(io.BytesIO(workbook(List=SHEET))) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts["xl/worksheets/sheet1.xml"] = parts["xl/worksheets/sheet1.xml"].replace(
        b'r="C6"', b'r="XFD1048576"'
    )
    with pytest.raises(InputError, match="clear the cells around XFD1048576"):
        load(tmp_path, zipped(parts), "sites.xlsx")


def test_repeats_in_opendocument_count_only_where_they_are_filled(tmp_path):
    def ods(last_cell):
        cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
        rows = "".join(
            f"<table:table-row>{''.join(map(cell.format, line.split(',')))}</table:table-row>"
            for line in CLEAN.split()
        )
        rows += (
            '<table:table-row table:number-rows-repeated="1000000"><table:table-cell '
            f'table:number-columns-repeated="90" {last_cell}></table:table-cell></table:table-row>'
        )
        parts = {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f'<table:table table:name="List">{rows}</table:table>',
        }
        return zipped(parts)

    assert_clean(load(tmp_path, ods(""), "sites.ods"))
    with pytest.raises(InputError, match="cells in a sheet"):
        load(tmp_path, ods('office:value-type="float" office:value="1"'), "sites.ods")


@pytest.mark.parametrize(
    ("encoding", "ids"),
    [
        ("cp1251", ("Центральная площадь", "Северный вокзал")),
        ("cp1250", ("Łódź Śródmieście", "Dworzec Główny")),
        ("cp1253", ("Πλατεία Συντάγματος", "Μοναστηράκι")),
        ("cp932", ("東京駅前の交差点", "渋谷センター街")),
        ("gb18030", ("人民广场基站", "北京西路基站")),
        ("cp1252", ("Gare de l'Est à Noël", "Müllerstraße")),
    ],
)
def test_code_pages_are_detected_with_a_warning_or_named(tmp_path, encoding, ids):
    content = CLEAN.replace("A1", ids[0]).replace("B2", ids[1]).encode(encoding)
    with pytest.warns(CrabWarning, match="not UTF-8, so read as"):
        assert_clean(load(tmp_path, content), ids)
    assert_clean(load(tmp_path, content, encoding=encoding), ids)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "C3,,\n", "line 4: lon is missing"),
        (CLEAN + "C3,53.81,\n", "line 4: lon is missing"),
        (CLEAN + "Total,53.81,-1.56\n", "looks like a row of totals"),
        (f"id,lat,lon\nA1,{A}\nA1,{B}\n", "duplicate id 'A1'"),
        (f"id,lat,lon,azimuth\nA1,{A},0\nA1,{B},9\n", "must lie within 50 m"),
        (f"id,lat,lon,azimuth\nA1,{A},0\nA1,{A},400\n", "must be from 0 to 360"),
        (f"id,lat,lon,azimuth (rad)\nA1,{A},0\nA1,{A},2\n", "in degrees from true north"),
        ("id,lat,lon\nA1,1°33'W,53°48'N\n", "latitude and longitude swapped"),
        ("id,lat,lon\nA1,53°48'N,1°33'O\n", "the O in"),
        ("id,lat,lon\nA1,53°68'N,1°33'W\n", "at most 60 minutes"),
        ("id,lat,lon\nA1,53.8,1.55-\n", "lon must be a number"),
        ("id,lat,lon\nA1,-53°48'N,1°33'W\n", "both a minus and N"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(tmp_path, content)
