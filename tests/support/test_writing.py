import errno
import gzip
import os
import stat

import pytest

from crabpgm import OutputError
from crabpgm.support.writing import check_outputs, suffix_of, write_pieces, write_text

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs links, modes and named pipes")


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("old")
    return path


def untouched(path):
    return path.read_text() == "old" and list(path.parent.iterdir()) == [path]


def test_an_interruption_leaves_the_old_file(old):
    def pieces():
        yield "half" * 10_000
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_pieces(old, pieces())
    assert untouched(old)


def test_a_full_disk_leaves_the_old_file(old, monkeypatch):
    def full(_descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OutputError, match=r"out\.txt: cannot write: no space left"):
        write_text(old, "new")
    assert untouched(old)


def test_gzip_goes_by_the_name_and_is_reproducible(tmp_path):
    for name in ("a.csv.gz", "b.CSV.GZ"):
        write_text(tmp_path / name, "é")
        assert suffix_of(name) == ".csv"
    data = (tmp_path / "a.csv.gz").read_bytes()
    assert (gzip.decompress(data), data) == ("é".encode(), (tmp_path / "b.CSV.GZ").read_bytes())


@posix_only
def test_a_link_and_a_mode_survive(old):
    old.chmod(0o640)
    link = old.with_name("link")
    link.symlink_to(old)
    write_text(link, "new")
    assert (link.is_symlink(), old.read_text()) == (True, "new")
    assert stat.S_IMODE(old.stat().st_mode) == 0o640


@posix_only
def test_a_pipe_is_written_in_place(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        check_outputs([pipe], [])
        write_text(pipe, "through")
        assert (reader.read(), pipe.is_fifo()) == ("through", True)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["missing/a"], "the folder .*missing does not exist"),
        (["out.txt/a"], "not a directory"),
        (["."], "is a folder"),
        (["a", "./a"], "named for two outputs"),
        (["out.txt"], "is an input"),
    ],
)
def test_bad_outputs_are_noticed_beforehand(old, names, message):
    with pytest.raises(OutputError, match=message):
        check_outputs([None, *(old.parent / name for name in names)], [old, None])
    assert untouched(old)


@posix_only
@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_recognised_under_another_name(old, link):
    link(old, old.with_name("alias"))
    with pytest.raises(OutputError, match="is an input"):
        check_outputs([old.with_name("alias")], [old])
