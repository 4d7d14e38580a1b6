"""Finds installed fonts for characters that matplotlib's default font lacks, as in Chinese ids."""

import contextlib
import functools
import warnings
from collections.abc import Iterator

from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from crabpgm.errors import CrabWarning


def find_fonts(drawing: Artist) -> None:
    """Give each text in a figure the fonts that it needs, or warn once that there are none."""
    texts = [text for text in drawing.findobj(Text) if not text.get_text().isascii()]
    letters = {letter for text in texts for letter in text.get_text() if letter.isprintable()}
    families, missing = _fallbacks(frozenset(map(ord, letters))) if letters else ((), False)
    for text in texts:
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
    if missing:
        warnings.warn(
            "no font on this machine has every letter of the names, so some are drawn as boxes; "
            "install one that has, such as Noto Sans CJK, or use the .html map",
            CrabWarning,
            stacklevel=1,
        )


@functools.lru_cache(8)
def _fallbacks(codes: frozenset[int]) -> tuple[tuple[str, ...], bool]:
    """Return the font families that supply these code points, and whether any is still missing."""
    families: list[str] = []
    for rank, path in enumerate(_font_files()):
        with contextlib.suppress(OSError, RuntimeError, NotImplementedError):
            font = FT2Font(path)
            found = {code for code in codes if font.get_char_index(code)}
            # matplotlib's Last Resort has every letter, as a box.
            if found and font.scalable and "Last Resort" not in font.family_name:
                if rank:
                    font_manager.fontManager.addfont(path)
                    families.append(font.family_name)
                codes -= found
        if not codes:
            break
    return tuple(families), bool(codes)


def _font_files() -> Iterator[str]:
    """Yield the default font's file, and then every installed font's, sans-serif first.

    The system is searched afresh, because matplotlib's cached list can be out of date.
    """
    yield font_manager.findfont(font_manager.FontProperties())
    yield from sorted(font_manager.findSystemFonts(), key=lambda path: ("Sans" not in path, path))
