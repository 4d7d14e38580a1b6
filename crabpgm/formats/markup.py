"""Streams the elements of an XML file, in memory that does not grow with the file."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple
from xml.parsers import expat

from crabpgm.errors import InputError
from crabpgm.formats.columns import Layout
from crabpgm.formats.limits import MAX_DEPTH, check_count
from crabpgm.formats.records import Records
from crabpgm.formats.spelling import shown
from crabpgm.support.reading import open_input, peek, read_blocks
from crabpgm.support.writing import PathLike

_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_LONGEST_TAG_MB = 8
_CUT_SHORT = ("no element found", "unclosed token", "partial character")

COMMENT = "!--"
END = "/"


class Element(NamedTuple):
    tag: str
    attributes: dict[str, str]
    line: int


def read_elements(
    path: PathLike, roots: Collection[str], tags: Collection[str], kind: str
) -> Iterator[Element]:
    """The elements with these `tags`, from a file of this `kind`, which has one of these `roots`.

    `tags` may include `END + tag` for the close of an element, and `COMMENT` for comments, whose
    one attribute is `text`. All that precedes a fault is yielded before the fault is raised.
    """
    parser = expat.ParserCreate()
    found: list[Element] = []
    _listen(parser, found, str(path), roots, tags, kind)
    waiting = position = 0
    for block, last in _blocks(path):
        try:
            parser.Parse(block, last)
        except expat.ExpatError as error:
            yield from found
            cause = expat.ErrorString(error.code)
            cause = "the file is cut short" if cause in _CUT_SHORT else f"not valid XML: {cause}"
            raise InputError(f"{path}, line {error.lineno}: {cause}") from None
        yield from found
        found.clear()
        # The parser stays where it is for as long as a tag is unfinished.
        waiting = waiting + len(block) if parser.CurrentByteIndex == position else 0
        position = parser.CurrentByteIndex
        check_count(str(path), waiting // 2**20, _LONGEST_TAG_MB, "MB in a tag", "is a quote open?")


def _blocks(path: PathLike) -> Iterator[tuple[str, bool]]:
    with open_input(path) as stream:
        declared = _DECLARED.match(peek(stream))
    encoding = declared[1].decode() if declared else None
    # A declaration that could be read byte by byte is not in UTF-16, whatever it says.
    blocks = read_blocks(path, None if encoding and "16" in encoding else encoding)
    first = next(blocks, "").lstrip("\ufeff \t\r\n")
    if not first:
        raise InputError(f"{path}: the file is empty")
    yield first, False
    for block in blocks:
        yield block, False
    yield "", True


def _listen(
    parser: expat.XMLParserType,
    found: list[Element],
    where: str,
    roots: Collection[str],
    tags: Collection[str],
    kind: str,
) -> None:
    depth = 0
    ends = {tag.removeprefix(END) for tag in tags if tag.startswith(END)}

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth == 1 and tag not in roots:
            raise InputError(f"{where}: not {kind}: its root element is {shown(tag)}")
        if depth > MAX_DEPTH:
            check_count(where, depth, MAX_DEPTH, "levels of nesting", "are tags left open?")
        if tag in tags:
            found.append(Element(tag, attributes, parser.CurrentLineNumber))

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        if tag in ends:
            found.append(Element(END + tag, {}, parser.CurrentLineNumber))

    def comment(text: str) -> None:
        if COMMENT in tags:
            found.append(Element(COMMENT, {"text": text}, parser.CurrentLineNumber))

    def entity(*_declaration: object) -> None:
        raise InputError(f"{where}: declares XML entities, which SUMO never does; remove them")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CommentHandler, parser.EntityDeclHandler = comment, entity


def records_of(elements: Sequence[Element], layout: Layout, path: PathLike) -> Records:
    """The attributes of some elements, as the columns of a layout."""
    cells = {
        column.name: [element.attributes.get(column.name) for element in elements]
        for column in layout.columns
    }
    return Records(
        layout, str(path), len(elements), cells, lambda row: f"{path}, line {elements[row].line}"
    )
