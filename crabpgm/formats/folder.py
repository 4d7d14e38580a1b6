"""Writes a folder of outputs that belong together: all of them, or none."""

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
    """Yields a draft folder, whose files move to `path` when the block ends without an error.

    `names` are regular expressions for the outputs, matched one `/` at a time. Files of an earlier
    run that match are replaced or removed, so that two runs never mix; all others are left alone.
    The folder is made, and checked, on entry.
    """
    with _draft_in(path, names, inputs) as draft:
        yield draft
        _publish(draft, Path(path), names)


def check_folder(path: PathLike, names: Sequence[str], inputs: Iterable[PathLike | None]) -> None:
    """Before long work: refuse what `output_folder` would, and leave nothing behind."""
    with _draft_in(path, names, inputs):
        pass


@contextlib.contextmanager
def _draft_in(
    path: PathLike, names: Sequence[str], inputs: Iterable[PathLike | None]
) -> Iterator[Path]:
    folder = Path(path)
    draft = folder
    made: list[Path] = []
    try:
        made = [place for place in (folder, *folder.parents) if not place.exists()]
        if folder.exists() and not folder.is_dir():
            raise OutputError(f"{path}: is a file; name a folder")
        folder.mkdir(parents=True, exist_ok=True)
        with temporary_folder(folder) as draft:
            check_outputs(_earlier(folder, names), inputs)
            yield draft
    except OutputError as error:
        raise OutputError(str(error).replace(str(draft), str(folder))) from None
    except OSError as error:
        if not error.filename:
            raise
        raise OutputError(f"{path}: cannot write: {(error.strerror or '').lower()}") from None
    finally:
        for place in made:
            with contextlib.suppress(OSError):
                place.rmdir()


def _earlier(folder: Path, names: Sequence[str]) -> list[Path]:
    """The outputs that are already there. Refuses a subfolder that could not take new ones."""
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


def _publish(draft: Path, folder: Path, names: Sequence[str]) -> None:
    fresh = {folder / file.relative_to(draft): file for file in draft.rglob("*") if file.is_file()}
    stale = [file for file in _earlier(folder, names) if file not in fresh]
    for place in {target.parent for target in fresh}:
        place.mkdir(parents=True, exist_ok=True)

    def move() -> None:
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
