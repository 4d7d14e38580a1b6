"""Reads Bayesian networks in Hugin's NET language, as Hugin's manual gives it ("The Net Language").

A file holds `node` and `potential` blocks, after a `net` block or inside one `class`. In a
potential's `data`, the child changes fastest.
"""

import itertools
import re

from crabpgm.errors import InputError
from crabpgm.mrf.io.bayes_net import BayesNetBuilder, describe_variable, not_a_chance_node
from crabpgm.mrf.io.braced_text import BracedText
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.support.writing import PathLike

_CHANCE_NODES = ("node", "discrete node")
_CLASS_OPENING = re.compile(r"\s*class\s[^{}]*\{")
# A class's own attributes, `name = value;`, stand between its blocks, and match with no body.
_BLOCK = re.compile(
    r"\s*(\w+\s*=|(?:(?:discrete|continuous)\s+)?"
    r"(?:net|node|potential|decision|utility|function|instance|class)\b)"
    r"((?:\([^(){}]*\)|[^{};])*+)(?:\{([^{}]*)\}|;)"
)
_NUMBER = re.compile(r"[-+]?[0-9.]+([eE][-+]?[0-9]+)?")


def read_net(path: PathLike, normalise: bool = False) -> PairwiseMRF:
    """Read a NET file, scaling each row of its tables to sum to one if `normalise` is set."""
    text, network = BracedText(path, comment="%.*"), BayesNetBuilder(path)
    _unwrap_class(text, path)
    blocks = [block for block in text.blocks(_BLOCK) if not block.keyword.endswith("=")]
    for line, keyword, head, body in blocks:
        with network.at_line(line):
            name = text.unquote(head)
            if keyword in _CHANCE_NODES:
                network.add_variable(name, _state_labels(text, name, body))
            elif keyword not in ("net", "potential"):
                raise not_a_chance_node(name.partition(":")[0].strip(), keyword)
    for line, keyword, head, body in blocks:
        if keyword == "potential":
            with network.at_line(line):
                child, *parents = [*map(text.unquote, re.findall(r"[^\s(),|]+", head))] or [""]
                family = network.family(child, parents)
                if (data := _attribute(body, "data")) is None:
                    has_expression = "model_data" in body
                    advice = "; have Hugin generate its table, and save that" * has_expression
                    raise InputError(f"{describe_variable(child)}: has no `data = (...);`{advice}")
                network.add_table_text(family, data)
    return network.model(normalise)


def _unwrap_class(text: BracedText, path: PathLike) -> None:
    """Strip an enclosing `class Name { ... }` from `text` in place, keeping its line numbers.

    A file with several classes raises `InputError`.
    """
    if opening := _CLASS_OPENING.match(text.text):
        content = text.text[opening.end() :]
        if re.search(r"\}\s*class\s", content):
            raise InputError(f"{path}: holds several classes; save one network with no instances")
        if content.count("}") > content.count("{"):
            content = content.removesuffix("}").rstrip()
        text.text = "\n" * opening[0].count("\n") + content if content else ""


def _state_labels(text: BracedText, node: str, body: str) -> list[str]:
    """Return the names of a node's states, as Hugin shows them.

    A numbered node's states are its `state_values`, and an interval node's lie between them, as
    in "0 - 10". Hugin leaves the `states` of such nodes blank, but labels in words are kept.
    """
    listed, values = _attribute(body, "states"), (_attribute(body, "state_values") or "").split()
    subtype = (_attribute(body, "subtype") or "").strip()
    if listed is None and not values:
        raise InputError(f"{describe_variable(node)}: has no `states = (...);`")
    labels = [text.unquote(label) for label in (listed or "").split()]
    labels = [label if label.strip() else "" for label in labels]
    if subtype == "boolean" and len(labels) == 2 and not all(labels):
        return ["false", "true"]
    in_words = labels and all(labels) and not all(map(_NUMBER.fullmatch, labels))
    if not values or in_words or (subtype == "label" and all(labels)):
        return labels
    if subtype == "interval" or (not subtype and len(values) == len(labels) + 1 > 1):
        values = [f"{low} - {high}" for low, high in itertools.pairwise(values)]
    if labels and len(labels) != len(values):
        raise InputError(
            f"{describe_variable(node)}: has {len(labels)} states, "
            f"but its `state_values` describe {len(values)}"
        )
    return values


def _attribute(body: str, name: str) -> str | None:
    """Return the value of `name = value;` in a block, without brackets, or None if it is absent."""
    # A semicolon may stand inside the brackets, since pyAgrum writes labels such as [0;1[ bare.
    found = re.search(rf"(?:^|;)\s*{name}\s*=(\s*\([^()]*\)\s*|[^;]*);", body)
    return None if found is None else re.sub("[(),]", " ", found[1])
