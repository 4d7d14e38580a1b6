"""Bayesian networks in the BIF, XMLBIF and Hugin NET formats, parsed by pgmpy's readers.

Those expect the layout of pgmpy's writers, and pass over much else in silence: a last block with no
line end, a row that is left out, a comment among the numbers, a name with a space in it. So the
text is checked and put in that layout before they see it.
"""

import contextlib
import functools
import itertools
import re
from collections.abc import Iterator
from typing import Any

from crabpgm.errors import CrabError, InputError
from crabpgm.mrf.io.outline import MAX_FILE_BYTES, QUOTED_OR_COMMENT, Outline, TidiedText
from crabpgm.mrf.io.tokenizer import quoted
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.support.progress import stage
from crabpgm.support.reading import read_bytes
from crabpgm.support.writing import PathLike

_PROPERTY = re.compile(r"(?:^|(?<=;))\s*property\s[^;]*;")
_BIF_STATES = re.compile(r"type\s+discrete\s*\[\s*(\d+)\s*\]\s*\{([^}]+)\}\s*;")
_BIF_BLOCK = re.compile(r"\s*(network|variable|probability)\b([^{}]*)\{((?:[^{}]|\{[^{}]*\})*+)\}")
_NET_BLOCK = re.compile(r"\s*(net|(?:discrete )?node|potential)\b([^{}]*)\{([^{}]*)\}")


def read_bif(path: PathLike) -> PairwiseMRF:
    """A network in the Bayesian Interchange Format."""
    tidied = TidiedText(path, QUOTED_OR_COMMENT)
    blocks = [
        (kind, head, _PROPERTY.sub("", body)) for kind, head, body in tidied.blocks(_BIF_BLOCK)
    ]
    with _reading(path, "BIF"):
        for head, body in [block[1:] for block in blocks if block[0] == "variable"]:
            listed = _BIF_STATES.search(body)
            states = _split(listed[2]) if listed else []
            if not listed or str(len(states)) != listed[1]:
                cause = "needs `type discrete [ n ] { ... };` with n states"
                raise InputError(f"{tidied.place(head)}: {cause}")
            tidied.declare(head, states)
        text, numbers = [], tidied.stand_ins()
        for word, states in tidied.states.items():
            positions = ", ".join(map(str, range(len(states))))
            kind = f"type discrete [ {len(states)} ] {{ {positions} }};"
            text.append(f"variable {numbers[word]} {{\n{kind}\n}}\n")
        for head, body in [block[1:] for block in blocks if block[0] == "probability"]:
            child, _, parents = head.strip("() ").partition("|")
            scope = _split(child) if not parents else [child.strip(), *_split(parents)]
            child, *given = tidied.family(scope)
            parents = ", ".join(map(numbers.__getitem__, given))
            family = f"{numbers[child]} | {parents}" if given else numbers[child]
            text.append(f"probability ( {family} ) {{\n{_bif_rows(tidied, child, body)}\n}}\n")
        tidied.require_complete()
        tables = _bif_reader()(string="".join(text)).variable_cpds
        return tidied.model({name: tables[number] for name, number in numbers.items()})


@functools.cache
def _bif_reader() -> Any:
    """pgmpy's, with grammars that are built once and take a table's numbers all at a time."""
    import pyparsing

    base = _readers().BIFReader
    variables = base.get_variable_grammar(None)
    family = pyparsing.Regex(r"probability \( .* \)").set_parse_action(
        lambda found: re.findall(r"v\d+", found[0])
    )
    table = pyparsing.Regex("table [^;]*").set_parse_action(lambda found: found[0].split()[1:])

    class Reader(base):  # type: ignore[misc, valid-type]
        def get_variable_grammar(self) -> Any:
            return variables

        def get_probability_grammar(self) -> Any:
            return family, table

    return Reader


def _bif_rows(tidied: TidiedText, child: str, body: str) -> str:
    """A table as one statement, with any row that is left to `default` written out."""
    parents, size = tidied.parents[child], len(tidied.states[child])
    rows: dict[tuple[str, ...], str] = {}
    default = None
    for statement in filter(None, map(str.strip, body.split(";"))):
        if statement.startswith("table") and not body.strip("; ").count(";"):
            return f"table {tidied.entries(child, statement[5:], tidied.size(child))};"
        if statement.startswith("default"):
            default = tidied.entries(child, statement[7:], size)
            continue
        labels, _, numbers = statement.removeprefix("(").partition(")")
        row = tuple(_split(labels) if len(parents) > 1 else [labels.strip()])
        known = all(label in tidied.states[p] for p, label in zip(parents, row, strict=False))
        if not known or len(row) != len(parents) or row in rows:
            cause = "is listed twice" if row in rows else "is not a joint state of its parents"
            raise InputError(f"{tidied.place(child)}: the row {quoted(labels)} {cause}")
        rows[row] = tidied.entries(child, numbers, size)
    lines = []
    for row in itertools.product(*(tidied.states[parent] for parent in parents)):
        if (entries := rows.get(row, default)) is None:
            missing = ", ".join(map(tidied.name, row))
            raise InputError(f"{tidied.place(child)}: its table has no row for ({missing})")
        lines.append(entries.split())
    return f"table {' '.join(itertools.chain(*zip(*lines, strict=True)))};"


def read_net(path: PathLike) -> PairwiseMRF:
    """A network of discrete chance nodes in Hugin's NET language."""
    tidied = TidiedText(path, QUOTED_OR_COMMENT + "|%.*")
    blocks = list(tidied.blocks(_NET_BLOCK))
    with _reading(path, "NET"):
        for head, body in [block[1:] for block in blocks if block[0].endswith("node")]:
            tidied.declare(head, _net_field(tidied, head, "states", body).split())
        text, numbers = [], tidied.stand_ins()
        for head, body in [block[1:] for block in blocks if block[0] == "potential"]:
            child, *given = tidied.family(re.findall(r"[^\s()|]+", head))
            data = tidied.entries(
                child, _net_field(tidied, child, "data", body), tidied.size(child)
            )
            family = f"{numbers[child]} | {' '.join(map(numbers.__getitem__, given))}"
            text.append(f"potential ({family}) {{ data = ({data}); }}\n")
        tidied.require_complete()

        class Reader(_readers().NETReader):  # type: ignore[misc]
            def get_states(self) -> dict[str, list[str]]:
                """pgmpy's own scans the whole text again for each node."""
                return {numbers[name]: states for name, states in tidied.states.items()}

        tables = Reader(string="".join(text)).variable_cpds
        return tidied.model({name: tables[number] for name, number in numbers.items()})


def _net_field(tidied: TidiedText, node: str, field: str, body: str) -> str:
    value = re.search(rf"(?:^|;)\s*{field}\s*=([^;]*);", body)
    if value is None:
        raise InputError(f"{tidied.place(node)}: has no `{field} = (...);`")
    return re.sub("[(),]", " ", value[1])


def read_xmlbif(path: PathLike) -> PairwiseMRF:
    """A network in XMLBIF 0.3."""
    from xml.etree import ElementTree

    data, outline = read_bytes(path, MAX_FILE_BYTES), Outline(path)
    with _reading(path, "XMLBIF"):
        root = ElementTree.fromstring(data)
        for element in root.iter():
            tag = element.tag.rpartition("}")[2].upper()
            element.tag = "DEFINITION" if tag == "PROBABILITY" else tag
            element.text = (element.text or "").strip()
        for variable in root.findall("NETWORK/VARIABLE"):
            name, kind = variable.findtext("NAME", ""), variable.get("TYPE")
            if kind in ("decision", "utility"):
                raise InputError(f"{outline.place(name)}: is a {kind} node, not a chance node")
            outline.declare(name, [state.text or "" for state in variable.findall("OUTCOME")])
        for definition in root.findall("NETWORK/DEFINITION"):
            given = [parent.text or "" for parent in definition.findall("GIVEN")]
            child = outline.family([definition.findtext("FOR", ""), *given])[0]
            tables = definition.findall("TABLE")
            numbers = " ".join(table.text or "" for table in tables)
            entries = outline.entries(child, numbers, outline.size(child))
            for table in tables:
                table.text = entries
        outline.require_complete()
        ElementTree.SubElement(root.findall("NETWORK")[0], "NAME")
        found = _readers().XMLBIFReader(string=ElementTree.tostring(root, "unicode"))
        return outline.model(found.variable_CPD)


def _split(names: str) -> list[str]:
    """Names with commas between them, or else with spaces."""
    return [name.strip() for name in names.split("," if "," in names else None) if name.strip()]


def _readers() -> Any:
    with stage("loading pgmpy's readers"):
        from crabpgm.mrf.io.pgmpy_bridge import readers

        return readers()


@contextlib.contextmanager
def _reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turns whatever goes wrong into one error that names the file."""
    try:
        with stage(f"reading {path}"):
            yield
    except CrabError as error:
        raise type(error)(f"{path}: {error}") from None
    except (ValueError, TypeError, LookupError, AttributeError, SyntaxError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: not readable as {kind}: {cause}") from None
