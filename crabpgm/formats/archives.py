"""Reads zip archives, and chooses among the sheets, layers or members of a file."""

import contextlib
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence

from crabpgm.errors import InputError
from crabpgm.formats.keys import normalised_key
from crabpgm.formats.limits import MAX_FILE_BYTES, MAX_MEMBERS, check_count
from crabpgm.formats.messages import quoted, warn
from crabpgm.support.reading import open_input
from crabpgm.support.writing import PathLike

_USUAL_NAMES = {
    "gNBs": r"gnbs?|(cell)?sites?(list)?|(base)?stations|towers|masts|antennas|sectors|cells",
    "zones": r"zones?|vehicles?|cars|users|ues|traffic",
    "buildings": r"(gisosm)?buildings?(afree1)?|(building)?footprints?|outlines|multipolygons",
}


def choose_part(
    where: str, names: Sequence[str], kind: str, holding: str = "", wanted: str | None = None
) -> str:
    """Return the name of the sheet, layer or archive member to read.

    That is `wanted` if the user named one, or else the only part, or else the only part with a
    usual name for what the file is `holding` ("gNBs", "zones" or "buildings"). `kind` is the word
    for a part, and `where` names the file, in the `InputError` that is raised if there is no such
    part.
    """
    listed = ", ".join(map(quoted, names[:12])) + ", ..." * (len(names) > 12)
    if wanted is not None:
        for same in (str, normalised_key, _stem):
            if found := [name for name in names if same(name) == same(wanted)]:
                return found[0]
        raise InputError(f"{where}: there is no {kind} {quoted(wanted)}, only {listed}")
    if len(names) == 1:
        return names[0]
    usual = [name for name in names if re.fullmatch(_USUAL_NAMES.get(holding, "-"), _stem(name))]
    if len(usual) != 1:
        raise InputError(
            f"{where}: the {holding} could be in any {kind} of {listed}; "
            f"name one after the file, as in {where}#{names[0]}"
        )
    warn(f"{where}: of {listed}, read the {kind} {quoted(usual[0])}; for another, add #NAME")
    return usual[0]


def _stem(name: str) -> str:
    """Return a part's name without its folder and suffix, as a normalised key."""
    return normalised_key(re.sub(r".*/|\.\w+$", "", name))


def members(path: PathLike) -> list[zipfile.ZipInfo]:
    """List the files in a zip archive, without hidden ones; raise `TooLargeError` if it is huge."""
    with _opened(path) as archive:
        listed = archive.infolist()
    advice = "unpack it, and name the file that is needed"
    check_count(str(path), len(listed), MAX_MEMBERS, "files in an archive", advice)
    size_mb = sum(member.file_size for member in listed) // 2**20
    check_count(str(path), size_mb, 4 * MAX_FILE_BYTES // 2**20, "MB unzipped", advice)
    return [m for m in listed if not re.search(r"(^|/)(\.(?!rels$)[^./]|__MACOSX|$)", m.filename)]


def read_member(path: PathLike, member: zipfile.ZipInfo) -> bytes:
    """Return the uncompressed bytes of one file in a zip archive."""
    with _opened(path) as archive, archive.open(member) as stream:
        return stream.read(member.file_size + 1)


@contextlib.contextmanager
def _opened(path: PathLike) -> Iterator[zipfile.ZipFile]:
    """Open a zip archive, and turn any damage found while reading it into an `InputError`."""
    faults = zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError
    with open_input(path) as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                yield archive
        except (*faults, RuntimeError, OverflowError):
            raise InputError(f"{path}: the zip archive is damaged, or needs a password") from None
