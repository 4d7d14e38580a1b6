"""Reads Bayesian networks in the XDSL format of GeNIe and SMILE (BayesFusion).

Under `<nodes>`, each element is a node: a `cpt` with its table, in which the child changes fastest;
a `deterministic` node with its state for each joint state of its parents; or a `noisymax` gate
(F. J. Díez, "Parameter adjustment in Bayes networks: the generalized noisy OR-gate", UAI 1993).
"""

import math
from xml.etree.ElementTree import Element

import numpy as np

from crabpgm.errors import InputError
from crabpgm.mrf.io.bayes_net import (
    MAX_FILE_BYTES,
    BayesNetBuilder,
    Family,
    describe_variable,
    not_a_chance_node,
    parse_entries,
)
from crabpgm.mrf.io.conditionals import warn_of_pyagrum_order
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.support.arrays import Floats
from crabpgm.support.writing import PathLike
from crabpgm.support.xml import read_tree


def read_xdsl(path: PathLike, normalise: bool = False) -> PairwiseMRF:
    """Read an XDSL file, scaling each row of its tables to sum to one if `normalise` is set."""
    root, network = read_tree(path, MAX_FILE_BYTES), BayesNetBuilder(path)
    if root.find("dynamic") is not None:
        raise InputError(f"{path}: is a dynamic network; unroll it in GeNIe, and save the result")
    nodes = root.findall("nodes/*")
    for node in nodes:
        with network.at_line(node.get("line")):
            if node.tag == "noisyadder":
                cause = "is a noisy-adder gate; change its type to a general chance node in GeNIe"
                raise InputError(f"{describe_variable(node.get('id', ''))}: {cause}")
            if node.tag not in ("cpt", "deterministic", "noisymax"):
                raise not_a_chance_node(node.get("id", ""), node.tag)
            states = [state.get("id", "") for state in node.findall("state")]
            network.add_variable(node.get("id", ""), states)
    reverse = _has_first_parent_fastest(root, path)
    for node in nodes:
        with network.at_line(node.get("line")):
            parents = node.findtext("parents", "").split()
            family = network.family(node.get("id", ""), parents[::-1] if reverse else parents)
            if node.tag == "cpt":
                network.add_table_text(family, node.findtext("probabilities", ""))
            else:
                expand = _deterministic_table if node.tag == "deterministic" else _noisy_max_table
                with np.errstate(divide="ignore"):
                    network.add_table(family, np.log(expand(network, family, node)))
    return network.model(normalise)


def _has_first_parent_fastest(root: Element, path: PathLike) -> bool:
    """Return whether aGrUM wrote the file, which orders parents the other way, and warn if so."""
    by_agrum = any(genie.get("app", "").startswith("aGrUM") for genie in root.iter("genie"))
    if not by_agrum or all(len((each.text or "").split()) < 2 for each in root.iter("parents")):
        return False
    warn_of_pyagrum_order(path)
    return True


def _deterministic_table(network: BayesNetBuilder, family: Family, node: Element) -> Floats:
    """Return the probabilities of a deterministic node: in each row, 1 for its resulting state."""
    positions = {label: position for position, label in enumerate(network.states[family[-1]])}
    results = node.findtext("resultingstates", "").split()
    rows = math.prod(network.shape(family[:-1]))
    if len(results) != rows or not positions.keys() >= set(results):
        cause = f"<resultingstates> must name one of its states for each of {rows:,} rows"
        raise InputError(f"{describe_variable(family[-1])}: {cause}")
    table = np.zeros((rows, len(positions)))
    table[np.arange(rows), [positions[label] for label in results]] = 1.0
    return table


def _noisy_max_table(network: BayesNetBuilder, family: Family, node: Element) -> Floats:
    """Return the full conditional table of a noisy-MAX gate, with an axis for each variable.

    Each parent, and the leak, independently causes a state of the child, and the child takes the
    strongest, which is the one listed first. `<parameters>` has one distribution of the caused
    state for each state of each parent, in the order of `<strengths>`, and then the leak's.
    """
    *parent_sizes, size = network.shape(family)
    tokens = node.findtext("parameters", "").split()
    logs = parse_entries(family[-1], tokens, (sum(parent_sizes) + 1) * size)
    if logs.max() > 1e-6:
        raise InputError(f"{describe_variable(family[-1])}: its <parameters> must be 1 at most")
    strengths = node.findtext("strengths", "").split()

    # The probability that a cause gives this state or a weaker one multiplies over the causes.
    no_stronger = np.exp(logs).reshape(-1, size)[:, ::-1].cumsum(axis=1)[:, ::-1]
    combined, first = no_stronger[-1], 0
    for parent_size in parent_sizes:
        states = [str(state) for state in range(parent_size)]
        order = strengths[first : first + parent_size] if strengths else states
        if sorted(order) != sorted(states):
            cause = "<strengths> must list each state of each parent once, by position"
            raise InputError(f"{describe_variable(family[-1])}: {cause}")
        by_state = no_stronger[first + np.argsort([int(state) for state in order])]
        combined, first = combined[..., None, :] * by_state, first + parent_size
    table: Floats = -np.diff(combined, append=0.0)
    return table
