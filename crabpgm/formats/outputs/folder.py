"""Writes a folder of related output files atomically: all of them appear, or none."""

import contextlib
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from crabpgm.errors import OutputError
from crabpgm.support.temporary import temporary_folder
from crabpgm.support.writing import PathLike, check_outputs


@contextlib.contextmanager
def output_folder(
    path: PathLike, names: Sequence[str], inputs: Iterable[PathLike | None]
) -> Iterator[Path]:
    """Yield a temporary folder whose files move to `path` if the block ends without an error.

    `names` are regular expressions for the output files, matched one path segment at a time.
    Matching files of an earlier run are replaced or removed, so that two runs never mix. Other
    files are left alone. The folder is created and checked on entry, and no output may overwrite
    one of `inputs`.
    """
    with _staging_folder(path, names, inputs) as temporary:
        yield temporary
        _publish(temporary, Path(path), names)


def check_folder(path: PathLike, names: Sequence[str], inputs: Iterable[PathLike | None]) -> None:
    """Raise the errors that `output_folder` would, without writing; call it before long work."""
    with _staging_folder(path, names, inputs):
        pass


@contextlib.contextmanager
def _staging_folder(
    path: PathLike, names: Sequence[str], inputs: Iterable[PathLike | None]
) -> Iterator[Path]:
    """Create and check the output folder, and yield a temporary folder inside it.

    Folders that were created here are removed on exit if they are still empty. `names` are regular
    expressions for the output files, none of which may be one of `inputs`.
    """
    folder = Path(path)
    temporary = folder
    made: list[Path] = []
    try:
        made = [place for place in (folder, *folder.parents) if not place.exists()]
        if folder.exists() and not folder.is_dir():
            raise OutputError(f"{path}: is a file; name a folder")
        folder.mkdir(parents=True, exist_ok=True)
        with temporary_folder(folder) as temporary:
            check_outputs(_existing_outputs(folder, names), inputs)
            yield temporary
    except OutputError as error:
        raise OutputError(str(error).replace(str(temporary), str(folder))) from None
    except OSError as error:
        if not error.filename:
            raise
        raise OutputError(f"{path}: cannot write: {(error.strerror or '').lower()}") from None
    finally:
        for place in made:
            with contextlib.suppress(OSError):
                place.rmdir()


def _existing_outputs(folder: Path, names: Sequence[str]) -> list[Path]:
    """Return the files in `folder` that match the regular expressions `names`.

    A subfolder on the way that is not writable raises `OutputError`.
    """
    found = []
    for name in names:
        places = [folder]
        for part in name.split("/"):
            for place in places:
                if not place.is_dir() or not os.access(place, os.W_OK):
                    raise OutputError(f"{place}: is in the way: it must be a writable folder")
            places = [e for place in places for e in place.iterdir() if re.fullmatch(part, e.name)]
        found += places
    return found


def _publish(temporary: Path, folder: Path, names: Sequence[str]) -> None:
    """Move the files from the temporary folder into `folder`, and delete stale outputs there.

    A stale output is a file that matches one of the regular expressions `names` and was not written
    again.
    """
    fresh = {
        folder / file.relative_to(temporary): file
        for file in temporary.rglob("*")
        if file.is_file()
    }
    stale = [file for file in _existing_outputs(folder, names) if file not in fresh]
    for place in {target.parent for target in fresh}:
        place.mkdir(parents=True, exist_ok=True)

    def move() -> None:
        """Delete the stale outputs, and move in those new files that are not yet in place."""
        for file in stale:
            file.unlink(missing_ok=True)
        for target, file in fresh.items():
            if file.exists():
                shutil.move(file, target)

    try:
        move()
    except (KeyboardInterrupt, SystemExit):
        move()  # Renames take a moment, and stopping among them would leave two runs mixed.
        raise
    for place in {file.parent for file in stale}:
        with contextlib.suppress(OSError):
            place.rmdir()
