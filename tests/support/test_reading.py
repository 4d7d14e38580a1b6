import gzip

import pytest

from crabpgm import CrabWarning, InputError, TooLargeError
from crabpgm.support.reading import read_blocks, read_lines, read_text

TEXT = "Café €5\r\nsecond\rthird\n"
READERS = [
    lambda path: read_text(path, 1000),
    lambda path: "".join(read_lines(path)),
    lambda path: "".join(read_blocks(path)),
]


@pytest.fixture(params=READERS, ids=["whole", "lines", "blocks"])
def read(request, tmp_path):
    def read_bytes(data):
        if data is not None:
            (tmp_path / "input").write_bytes(data)
        return request.param(tmp_path / "input")

    return read_bytes


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_is_recognised(read, encoding, pack):
    assert read(pack(TEXT.encode(encoding))) == TEXT


@pytest.mark.parametrize(
    "data", [TEXT.encode("cp1252"), TEXT.encode().replace(b"\xc3\xa9", b"\xe9")]
)
def test_other_bytes_are_windows_text_with_one_warning(read, data):
    with pytest.warns(CrabWarning, match="Windows-1252") as caught:
        assert read(data * 2) == TEXT * 2
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "cannot read: no such file"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-6], "damaged or cut short"),
        (TEXT.encode("utf-16")[:-1], "not readable as utf-16"),
        (b"\xd0\xcf\x11\xe0", "an Excel workbook"),
    ],
)
def test_faults_name_the_file(read, data, message):
    with pytest.raises(InputError, match=f"input: .*{message}"):
        read(data)


def test_the_limit_counts_unzipped_bytes(tmp_path):
    (tmp_path / "input").write_bytes(gzip.compress(b"x" * 1001))
    assert len(read_text(tmp_path / "input", 1001)) == 1001
    with pytest.raises(TooLargeError):
        read_text(tmp_path / "input", 1000)
