"""Real sizes load, and what is past a limit is refused before it is parsed."""

import gzip
import json
from dataclasses import replace

import pytest

from crabpgm import TooLargeError, load_network, load_plan, load_trace, save_network
from crabpgm.formats import json_files, limits
from crabpgm.formats.network import saving as network_format
from crabpgm.formats.tables.files import Table
from crabpgm.support import memory
from tests.formats.samples import FROZEN, document, plain, written


@pytest.fixture
def no_parsing(monkeypatch):
    def fail(*_arguments, **_options):
        pytest.fail("parsed a file that is past a limit")

    monkeypatch.setattr(json_files.json, "loads", fail)
    monkeypatch.setattr(Table, "records", fail)


@pytest.mark.slow
def test_a_large_real_network_loads(tmp_path):
    gnbs = [{"id": n, "x": n, "y": 0} for n in range(5_000)]
    zones = written(tmp_path, "z.csv", "id,x,y\n" + "".join(f"{n},{n},9\n" for n in range(200_000)))
    network = load_network({"gnbs": gnbs, "zones": zones})
    assert (network.gnb_xy.shape, network.zone_xy.shape) == ((5_000, 2), (200_000, 2))


def test_too_many_gnbs():
    with pytest.raises(TooLargeError, match="20,000 gNBs; split"):
        load_network(document(gnbs=[{}] * (limits.MAX_GNBS + 1)))


@pytest.mark.usefixtures("no_parsing")
def test_too_many_zones(tmp_path):
    count = limits.MAX_ZONES + 1
    for source in (
        written(tmp_path, "n.json", '{"gnbs": [], "zones": [' + "{}," * count + "]}"),
        document(zones=written(tmp_path, "z.csv", "id,x,y\n" + "a,1,2\n" * count)),
    ):
        with pytest.raises(TooLargeError, match="500,000 zones"):
            load_network(source)


@pytest.mark.usefixtures("no_parsing")
@pytest.mark.parametrize("load", [load_network, load_plan])
def test_deep_nesting(tmp_path, load):
    with pytest.raises(TooLargeError, match="64 levels of nesting"):
        load(written(tmp_path, "deep.json", "[" * 100_000))


def test_brackets_in_text_are_not_nesting(tmp_path):
    source = document(notes=["\\", '"' + "[{" * 100, ""])
    assert load_network(written(tmp_path, "n.json", json.dumps(source))).gnb_ids == ("g0",)


def test_a_small_gzip_of_a_huge_file(tmp_path, monkeypatch):
    monkeypatch.setattr(json_files, "MAX_FILE_BYTES", 2**20)
    with pytest.raises(TooLargeError, match="limit of 1 MB"):
        load_network(written(tmp_path, "n.json", gzip.compress(b" " * 2**21)))


@pytest.mark.usefixtures("no_parsing")
def test_a_file_that_would_not_fit_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**8)
    with pytest.raises(TooLargeError, match="GB of memory"):
        load_network(written(tmp_path, "n.json", '{"buildings": [' + "[]," * 10**6))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("<fcd-export>" + "<a>" * 1000, "64 levels of nesting"),
        ('<fcd-export a="' + "x" * 10**7, "8 MB in a tag"),
        ("x" * 2**21, "a line is longer"),
        ('time,id,x,y\n0,"' + "x\n" * 10**5, "a cell is longer"),
        ("time,id,x,y" + "," * 2000, "1,000 columns"),
    ],
    ids=["nesting", "tag", "line", "cell", "columns"],
)
def test_a_trace_has_no_limit_on_its_length_but_its_parts_do(tmp_path, content, message):
    with pytest.raises(TooLargeError, match=message):
        load_trace(written(tmp_path, "trace", content))


def test_more_paths_than_a_network_file_holds_are_saved_beside_it(tmp_path, monkeypatch):
    network = load_network(FROZEN / "network.json")
    with monkeypatch.context() as patch:
        patch.setattr(network_format, "ZONES", replace(network_format.ZONES, limit=0))
        save_network(network, tmp_path / "n.json")
    reloaded = load_network(tmp_path / "n.json")
    assert plain(reloaded) == plain(network)
    assert reloaded.sources[1].endswith("n.paths.csv")
