"""Reads evidence files: by position, as in the UAI competitions, or as `name=state` items."""

import re
import warnings
from collections.abc import Hashable, Iterable
from numbers import Integral
from typing import Any

from crabpgm.errors import CrabWarning, InputError, ModelError, TooLargeError
from crabpgm.mrf.io.tokenizer import TokenReader, open_tokens, quoted
from crabpgm.mrf.io.uai import MAX_VARIABLES
from crabpgm.mrf.model.checks import (
    describe,
    to_python_scalar,
    unknown_state_error,
    unknown_variable_error,
)
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.support.writing import PathLike, suffix_of


def read_evidence(
    path: PathLike, *, sample: int | None = None, model: PairwiseMRF | None = None
) -> dict[Any, Any]:
    """Read the observed state of some variables, to pass as `evidence`.

    The file holds `n variable state ...` by position, or in the older UAI layout a count of samples
    and then that for each. Or it holds `name=state`, on separate lines or with commas between.

    Args:
        path: The file, which may be compressed with gzip, xz or bzip2.
        sample: Which sample, counting from 0, if the file holds several.
        model: If given, the evidence is checked against it and comes back in its own names.

    Returns:
        The state of each observed variable. Without a model, numbers or text, as in the file.

    Raises:
        InputError: the file is malformed, or names a variable or state that the model lacks.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("seen.evid").write_text("1  0 1")
        >>> read_evidence("seen.evid")
        {0: 1}
        >>> mrf = PairwiseMRF()
        >>> mrf.add_variable("lamp", ["off", "on"])
        >>> read_evidence("seen.evid", model=mrf)
        {'lamp': 'on'}
    """
    sample = to_python_scalar(sample)
    if not isinstance(sample, Integral | None):
        raise InputError(f"sample must be a whole number, not {sample!r}")
    with open_tokens(path) as tokens:
        if "=" not in tokens.preview():
            positions = _read_positions(tokens, path, sample)
            return positions if model is None else _positions_to_names(positions, model, path)
        if sample:
            raise InputError(f"{path}: has no sample {sample}; the last is 0")
        return evidence_by_name(tokens.rest(), str(path), model)


def read_query(path: PathLike, model: PairwiseMRF) -> list[Hashable]:
    """Read a UAI `.query` file, and return the variables that it names, in the model's own names.

    The file holds a count, and then that many variables by position, from 0.
    """
    variables, nodes = model.variables, {}
    with open_tokens(path) as tokens:
        count = tokens.count("query variables", len(variables))
        for _ in range(count):
            node = tokens.integer("a query variable")
            if node >= len(variables):
                known = f"the model has {len(variables)}, numbered from 0"
                raise tokens.error(f"there is no variable {node}; {known}", ModelError)
            if node in nodes:
                raise tokens.error(f"variable {node} is listed twice")
            nodes[node] = variables[node]
        tokens.require_end(f"the last of the {count:,} query variables")
    return list(nodes.values())


def is_query_file(argument: str) -> bool:
    """Return whether a command's argument is meant as a `.query` file and not as names."""
    return suffix_of(argument) == ".query"


def evidence_by_name(text: str, source: str, model: PairwiseMRF | None) -> dict[Any, Any]:
    """Parse `name=state` items into evidence. `source` names the text in error messages.

    With a model, names are matched to its variables and states as those are printed.
    """
    evidence: dict[Any, Any] = {}
    variables = {} if model is None else _by_text(model.variables)
    # A comma separates two items only before another `name=`, so a state may hold one.
    for item in filter(str.strip, re.split(r"(?m)\n|,(?=[^,\n]*=| *$)", text)):
        name, equals, label = (part.strip() for part in item.partition("="))
        if not (name and equals):
            raise InputError(f"{source}: expected name=state, not {quoted(item.strip())}")
        variable: Hashable = name
        state: Hashable = label
        if model is not None:
            if name not in variables:
                raise unknown_variable_error(source, name[:100], variables.values())
            variable = variables[name]
            states = _by_text(model.states(variable))
            if label not in states:
                raise unknown_state_error(source, variable, label[:100], model.states(variable))
            state = states[label]
        observe(evidence, variable, state, source)
    return evidence


def observe(evidence: dict[Any, Any], variable: Hashable, state: Hashable, source: str) -> None:
    """Add one observation to `evidence` in place, or raise if it contradicts an earlier one.

    `source` names the observation's origin in the `InputError`.
    """
    if evidence.setdefault(variable, state) != state:
        both = f"both {evidence[variable]!r} and {state!r}"
        raise InputError(f"{source}: {describe([variable])} is observed as {both}")


def _by_text(names: Iterable[Hashable]) -> dict[str, Hashable]:
    """Return a mapping from the printed form of each name to the name itself."""
    return {str(name): name for name in names}


def _positions_to_names(
    positions: dict[int, int], model: PairwiseMRF, path: PathLike
) -> dict[Any, Any]:
    """Convert evidence given by positions to the model's own variable names and state labels."""
    variables, evidence = model.variables, {}
    for node, position in positions.items():
        if node >= len(variables):
            count = f"the model has {len(variables)}, numbered from 0"
            raise ModelError(f"{path}: there is no variable {node}; {count}")
        states = model.states(variables[node])
        if position >= len(states):
            raise unknown_state_error(str(path), variables[node], position, range(len(states)))
        evidence[variables[node]] = states[position]
    return evidence


def _read_positions(tokens: TokenReader, path: PathLike, sample: int | None) -> dict[int, int]:
    """Read a UAI evidence file, and return the chosen sample as {variable index: state index}."""
    numbers = []
    line_lengths = [len(line.split()) for line in tokens.preview().split("\n") if line.strip()]
    while not tokens.at_end():
        numbers.append(tokens.integer("each count, variable and state"))
        if len(numbers) > 2 * MAX_VARIABLES + 2:
            raise tokens.error("more numbers than the limit for evidence", TooLargeError)
    samples = _split_samples(numbers, line_lengths, path)
    if sample is None and len(samples) > 1:
        raise InputError(
            f"{path}: holds {len(samples)} samples; choose one with the sample option, "
            f"from 0 to {len(samples) - 1}"
        )
    if not 0 <= (sample or 0) < len(samples):
        raise InputError(f"{path}: has no sample {sample}; the last is {len(samples) - 1}")
    pairs = samples[sample or 0]
    evidence: dict[int, int] = {}
    for variable, state in zip(pairs[::2], pairs[1::2], strict=True):
        if evidence.setdefault(variable, state) != state:
            raise InputError(
                f"{path}: variable {variable} is observed as both {evidence[variable]} and {state}"
            )
    return evidence


def _split_samples(numbers: list[int], line_lengths: list[int], path: PathLike) -> list[list[int]]:
    """Split a UAI evidence file's numbers into samples, each as variable, state, variable, ...

    `line_lengths`, the count of numbers on each line, decides where both UAI layouts would fit.
    """
    if not numbers:
        warnings.warn(f"{path}: is empty, so nothing is observed", CrabWarning, stacklevel=4)
        return [[]]
    count, *rest = numbers
    older = _split_counted_samples(count, rest)
    # Numbers that fit both layouts are samples only if each sample has a line to itself.
    lined_up = older and line_lengths == [1] + [1 + len(sample) for sample in older]
    if len(rest) == 2 * count and not lined_up:
        return [rest]
    if older is None:
        raise InputError(
            f"{path}: starts with {count}, but the {len(rest)} numbers after that are neither "
            f"{count} pairs of a variable and its state nor {count} samples; is it cut short?"
        )
    return older


def _split_counted_samples(count: int, numbers: list[int]) -> list[list[int]] | None:
    """Split `numbers` into `count` samples that each begin with their number of observations.

    That is the older UAI layout. Return None if the numbers do not fit it.
    """
    samples, place = [], 0
    while place < len(numbers):
        end = place + 1 + 2 * numbers[place]
        samples.append(numbers[place + 1 : end])
        place = end
    return samples if (len(samples), place) == (count, len(numbers)) else None
