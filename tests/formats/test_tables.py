import csv
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from crabpgm import CrabWarning, InputError, load_network
from crabpgm.formats.tables.files import read_table, write_table
from crabpgm.formats.tables.layouts import ZONES
from tests.formats.samples import document, plain, written

CLEAN = "id,x,y,vehicles\nCafé,1200.5,-20.25,3\n7,80,1.125,1\n"
EXPECTED = [["Café", "7"], [[1200.5, -20.25], [80, 1.125]], [3, 1]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def zones_of(folder, content):
    network = load_network(document(zones=written(folder, "zones.csv", content)))
    return plain([network.zone_ids, network.zone_xy, network.vehicles])


ORDINARY = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": EUROPEAN,
    "separator line": f"sep=;\n{EUROPEAN}",
    "grouped thousands": EUROPEAN.replace("1200", "1.200"),
    "spaced thousands": EUROPEAN.replace("1200", "1\u202f200"),
    "quoted thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "tabs": EUROPEAN.replace(";", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "padding": CLEAN.replace(",", " , "),
    "quotes": re.sub(r"[^,\n]+", r' "\g<0>" ', CLEAN),
    "typeset minus": CLEAN.replace("-", "−"),
    "headers": CLEAN.replace("id,x,y,vehicles", " Name ,X (m),Y [m],VEHICLES"),
    "title": f'Survey of id, x and y\n"Draft, 2,,,\n\n{CLEAN}',
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "units": CLEAN.replace("vehicles\n", "vehicles\n,m,(m),-\n"),
    "remarks": CLEAN + "# checked, twice, by, two, people\n#\n",
    "joined files": CLEAN.replace("\n7", "\nid,x,y,vehicles\n7"),
    "extra columns": 'y,Notes,id,x,vehicles,,\n-20.25,"a,\nb",Café,1200.5,3,,\n1.125,,7,80\n',
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_table_equals_a_clean_one(tmp_path, name):
    assert zones_of(tmp_path, ORDINARY[name]) == EXPECTED


def test_a_windows_code_page_is_read_and_the_guess_is_told(tmp_path):
    with pytest.warns(CrabWarning, match="Windows-1252"):
        assert zones_of(tmp_path, EUROPEAN.encode("cp1252")) == EXPECTED


@pytest.mark.parametrize(
    ("rows", "x"),
    [
        ("a;1,234;5", 1.234),
        ("a;1.234;5.5", 1.234),
        ("a;1.234;2.000,5", 1234),
        ("a;1,234;2,000.5", 1234),
        ("a;0,234;5", 0.234),
        ("a;1.234.567;5", 1234567),
        ("a;1,5E+03;5", 1500),
    ],
)
def test_the_other_numbers_settle_a_doubtful_one(tmp_path, rows, x):
    assert zones_of(tmp_path, f"id;x;y\n{rows}")[1][0][0] == x


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('id,x,y\na,"1,234",5', "line 2: x is ambiguous: '1,234' could be 1234 or 1.234"),
        ("id;x;y\na;5;7,5\nb;1.234;5", "line 3: x is ambiguous"),
        ("id,x,y\na,1,5,2,5", "line 2: 5 cells under a header of 3"),
        ('id,x,y,note\na,1,2,"x\ny"\nb,far,2', "line 4: x must be a number, not 'far'"),
        ('id,x,y,note\na,1,2,"open\nb,3,4,', 'line 2: a quote (") is left open'),
        ("id,x,y\na,1,2\n\na,3,4", "line 4: duplicate id 'a', first used at line 2"),
        ("id,x,y\n,km,km\na,1,2", "line 2: x must be a number, not 'km'"),
        ("id,x,y\na,-,-", "line 2: x must be a number"),
        ("id,x,y\na,nan,1", "line 2: x must be a finite number"),
        ("id,x,y,X\n", "two columns for 'x'"),
        ("id,x,y,vehicle\n", "unknown column 'vehicle'; did you mean 'vehicles'?"),
        ("id,x\na,1", "line 1: the header has no column 'y'"),
        ("id,lattitude,lon\n", "no column 'lat'; did you mean it by 'lattitude'?"),
        ("a,1,2\nb,3,4", "found no header"),
        ("\n\n", "the file is empty"),
        (b"PK\x03\x04....", "the zip archive is damaged"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=f"zones.csv.*{re.escape(message)}"):
        zones_of(tmp_path, content)


def test_formulas_are_written_as_text(tmp_path):
    ids = ["=1+1", "+a", "-a1", "@SUM(A1)", " =1", "\tx", "'=1", "-107", "a=b", "'quoted"]
    write_table(tmp_path / "t.csv", ["id", "x"], [[name, -1.5] for name in ids])
    with open(tmp_path / "t.csv", newline="") as stream:
        rows = list(csv.reader(stream))[1:]
    assert [row[0] for row in rows] == [f"'{name}" for name in ids[:7]] + ids[7:]
    assert {row[1] for row in rows} == {"-1.5"}


NAMES = st.text("=+-@'\",;\n #1aé<$", min_size=1).filter(lambda name: name == name.strip())


@given(st.lists(st.tuples(NAMES, st.floats(-1e8, 1e8)), max_size=8))
@pytest.mark.slow
def test_written_tables_read_back_unchanged(tmp_path, rows):
    write_table(tmp_path / "t.csv", ["id", "x", "y"], [[name, x, 0] for name, x in rows])
    table = read_table(tmp_path / "t.csv", ZONES)
    assert list(zip(table.ids(), table.numbers("x"), strict=True)) == rows


def test_a_point_between_semicolons_that_may_group_thousands_warns(tmp_path):
    with pytest.warns(CrabWarning, match="zones.csv: read '1.200' with a decimal point.* 1200"):
        assert zones_of(tmp_path, "id;x;y\na;1.200;350\nb;1.350;400")[1][0] == [1.2, 350]


@pytest.mark.parametrize("header", ["ID,X (metres),Y (meters)", "id,x_coord,y_coord"])
def test_a_header_may_spell_out_its_unit(tmp_path, header):
    assert zones_of(tmp_path, f"{header}\na,100,5")[1] == [[100, 5]]
