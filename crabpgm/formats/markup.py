"""Streams the elements of an XML file, in memory that does not grow with the file."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.parsers import expat

from crabpgm.errors import InputError
from crabpgm.formats.limits import MAX_DEPTH, check_count
from crabpgm.formats.messages import quoted
from crabpgm.formats.tables.layouts import TableLayout
from crabpgm.formats.tables.records import Records
from crabpgm.support.reading import open_input, peek, read_blocks
from crabpgm.support.writing import PathLike

_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_LONGEST_TAG_MB = 8
_CUT_SHORT = ("no element found", "unclosed token", "partial character")

COMMENT = "!--"
END = "/"
TEXT = ">"


class Kind(NamedTuple):
    """A kind of file: what to call it, and the root elements that it may have."""

    name: str
    roots: tuple[str, ...]


class Element(NamedTuple):
    tag: str
    attributes: dict[str, str]
    line: int


def read_elements(
    path: PathLike, kind: Kind, tags: Collection[str], skim: Callable[[Element], bool] | None = None
) -> Iterator[Element]:
    """The elements with these `tags`, in order. All before a fault come before it is raised.

    `tags` may include `END + tag` for the close of an element, `TEXT + tag` for the text in one,
    and `COMMENT` for comments; the one attribute of these two is `text`. Prefixes of namespaces
    are left out. A child of the root that `skim` accepts is given as if empty.
    """
    parser = expat.ParserCreate()
    listener = _Listener(parser, str(path), kind, tags, skim)
    listener.listen()
    found = listener.found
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


@dataclass
class _Listener:
    """Collects the wanted elements as the parser meets them."""

    parser: expat.XMLParserType
    where: str
    kind: Kind
    tags: Collection[str]
    skim: Callable[[Element], bool] | None
    found: list[Element] = field(default_factory=list)
    depth: int = 0
    text: list[str] = field(default_factory=list)
    text_size: int = 0

    def listen(self) -> None:
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CommentHandler, self.parser.EntityDeclHandler = self._comment, self._entity

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self.depth += 1
        if ":" in tag:
            tag = tag.partition(":")[2]
        if self.depth == 1 and tag not in self.kind.roots:
            raise InputError(f"{self.where}: not {self.kind.name}: its root is {quoted(tag)}")
        if self.depth > MAX_DEPTH:
            check_count(self.where, self.depth, MAX_DEPTH, "levels of nesting", "close the tags")
        if tag in self.tags:
            self.found.append(Element(tag, attributes, self.parser.CurrentLineNumber))
            if self.depth == 2 and self.skim and self.skim(self.found[-1]):
                self._pass_over(tag)
        elif TEXT + tag in self.tags:
            self.text, self.text_size = [], 0
            self.parser.CharacterDataHandler = self._characters

    def _characters(self, text: str) -> None:
        self.text.append(text)
        self.text_size += len(text)
        check_count(self.where, self.text_size // 2**20, _LONGEST_TAG_MB, "MB of text", "close it")

    def _pass_over(self, skimmed: str) -> None:
        """With no handler for them, the parser does not even gather the children's attributes."""

        def end(tag: str) -> None:
            if tag == skimmed:
                self.listen()
                self._end(tag)

        self.parser.StartElementHandler, self.parser.EndElementHandler = None, end

    def _end(self, tag: str) -> None:
        self.depth -= 1
        if ":" in tag:
            tag = tag.partition(":")[2]
        if END + tag in self.tags:
            self.found.append(Element(END + tag, {}, self.parser.CurrentLineNumber))
        elif self.text and TEXT + tag in self.tags:
            text, self.text, self.parser.CharacterDataHandler = "".join(self.text), [], None
            self.found.append(Element(TEXT + tag, {"text": text}, self.parser.CurrentLineNumber))

    def _comment(self, text: str) -> None:
        if COMMENT in self.tags:
            self.found.append(Element(COMMENT, {"text": text}, self.parser.CurrentLineNumber))

    def _entity(self, *_declaration: object) -> None:
        raise InputError(f"{self.where}: declares XML entities, which are not read; remove them")


def records_of(elements: Sequence[Element], layout: TableLayout, path: PathLike) -> Records:
    """The attributes of some elements, as the columns of a layout."""
    cells = {
        column.name: [element.attributes.get(column.name) for element in elements]
        for column in layout.columns
    }
    return Records(
        layout, str(path), len(elements), cells, lambda row: f"{path}, line {elements[row].line}"
    )
