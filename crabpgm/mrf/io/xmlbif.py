"""Reads Bayesian networks in XMLBIF 0.3.

The format is that of F. Cozman, "The Interchange Format for Bayesian Networks", 1998.
In a `TABLE` the child changes fastest, and the first `GIVEN` slowest.
"""

from crabpgm.mrf.io.bayes_net import MAX_FILE_BYTES, BayesNetBuilder, not_a_chance_node
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.support.writing import PathLike
from crabpgm.support.xml import read_tree


def read_xmlbif(path: PathLike, normalise: bool = False) -> PairwiseMRF:
    """Read an XMLBIF file, scaling each row of its tables to sum to one if `normalise` is set."""
    root, network = read_tree(path, MAX_FILE_BYTES), BayesNetBuilder(path)
    # Writers differ in the case of tags, and earlier versions say PROBABILITY for DEFINITION.
    for element in root.iter():
        element.tag = element.tag.upper().replace("PROBABILITY", "DEFINITION")
        element.text = (element.text or "").strip()
    for variable in root.iter("VARIABLE"):
        with network.at_line(variable.get("line")):
            name = variable.findtext("NAME", "")
            kind = (variable.get("TYPE") or variable.get("type") or "").lower()
            if kind in ("decision", "utility"):
                raise not_a_chance_node(name, kind)
            network.add_variable(name, [state.text or "" for state in variable.findall("OUTCOME")])
    for definition in root.iter("DEFINITION"):
        with network.at_line(definition.get("line")):
            parents = [parent.text or "" for parent in definition.findall("GIVEN")]
            family = network.family(definition.findtext("FOR", ""), parents)
            tables = [table.text or "" for table in definition.findall("TABLE")]
            network.add_table_text(family, " ".join(tables))
    return network.model(normalise)
