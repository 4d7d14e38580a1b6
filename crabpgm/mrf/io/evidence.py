"""Evidence from a file: by position, as in the UAI competitions, or as `name=state`."""

import re
import warnings
from collections.abc import Hashable, Iterable
from numbers import Integral
from typing import Any

from crabpgm.errors import CrabWarning, InputError, ModelError, TooLargeError
from crabpgm.mrf.io.tokenizer import Words, open_words, shown
from crabpgm.mrf.io.uai import MOST_VARIABLES
from crabpgm.mrf.model.checks import (
    describe,
    to_python_scalar,
    unknown_state_error,
    unknown_variable_error,
)
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.support.writing import PathLike


def read_evidence(
    path: PathLike, *, sample: int | None = None, model: PairwiseMRF | None = None
) -> dict[Any, Any]:
    """Read the observed state of some variables, to pass as `evidence`.

    The file holds `n variable state ...` by position, or in the older UAI layout a count of samples
    and then that for each. Or it holds `name=state`, on separate lines or with commas between.

    >>> from pathlib import Path
    >>> _ = Path("seen.evid").write_text("1  0 1")
    >>> read_evidence("seen.evid")
    {0: 1}
    >>> mrf = PairwiseMRF()
    >>> mrf.add_variable("lamp", ["off", "on"])
    >>> read_evidence("seen.evid", model=mrf)
    {'lamp': 'on'}

    Args:
        path: the file, gzipped or not.
        sample: which one, counting from 0, if the file holds several.
        model: if given, the evidence is checked against it and comes back in its own names.

    Returns:
        The state of each observed variable. Without a model, numbers or text, as in the file.

    Raises:
        InputError: the file is malformed, or names a variable or state that the model lacks.
    """
    sample = to_python_scalar(sample)
    if not isinstance(sample, Integral | None):
        raise InputError(f"sample must be a whole number, not {sample!r}")
    with open_words(path) as words:
        if "=" not in words.preview():
            positions = _by_position(words, path, sample)
            return positions if model is None else _labelled(positions, model, path)
        if sample:
            raise InputError(f"{path}: has no sample {sample}; the last is 0")
        return evidence_by_name(words.rest(), str(path), model)


def evidence_by_name(text: str, source: str, model: PairwiseMRF | None) -> dict[Any, Any]:
    """Evidence from `name=state` items. Names match the model's as they are printed."""
    evidence: dict[Any, Any] = {}
    variables = {} if model is None else _by_spelling(model.variables)
    # A comma parts two items only before another `name=`, so a state may hold one.
    for item in filter(str.strip, re.split(r"(?m)\n|,(?=[^,\n]*=| *$)", text)):
        name, equals, label = (part.strip() for part in item.partition("="))
        if not (name and equals):
            raise InputError(f"{source}: expected name=state, not {shown(item.strip())}")
        variable: Hashable = name
        state: Hashable = label
        if model is not None:
            if name not in variables:
                raise unknown_variable_error(source, name[:100], variables.values())
            variable = variables[name]
            states = _by_spelling(model.states(variable))
            if label not in states:
                raise unknown_state_error(source, variable, label[:100], model.states(variable))
            state = states[label]
        observe(evidence, variable, state, source)
    return evidence


def observe(evidence: dict[Any, Any], variable: Hashable, state: Hashable, source: str) -> None:
    """Add an observation, which must agree with any that is there."""
    if evidence.setdefault(variable, state) != state:
        both = f"both {evidence[variable]!r} and {state!r}"
        raise InputError(f"{source}: {describe([variable])} is observed as {both}")


def _by_spelling(names: Iterable[Hashable]) -> dict[str, Hashable]:
    return {str(name): name for name in names}


def _labelled(positions: dict[int, int], model: PairwiseMRF, path: PathLike) -> dict[Any, Any]:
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


def _by_position(words: Words, path: PathLike, sample: int | None) -> dict[int, int]:
    numbers = []
    line_lengths = [len(line.split()) for line in words.preview().split("\n") if line.strip()]
    while not words.at_end():
        numbers.append(words.whole("each count, variable and state"))
        if len(numbers) > 2 * MOST_VARIABLES + 2:
            raise words.fault("more numbers than the limit for evidence", TooLargeError)
    samples = _samples(numbers, line_lengths, path)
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


def _samples(numbers: list[int], line_lengths: list[int], path: PathLike) -> list[list[int]]:
    """Each sample as variable, state, variable, state, ..."""
    if not numbers:
        warnings.warn(f"{path}: is empty, so nothing is observed", CrabWarning, stacklevel=4)
        return [[]]
    count, *rest = numbers
    older = _older_samples(count, rest)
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


def _older_samples(count: int, numbers: list[int]) -> list[list[int]] | None:
    samples, place = [], 0
    while place < len(numbers):
        end = place + 1 + 2 * numbers[place]
        samples.append(numbers[place + 1 : end])
        place = end
    return samples if (len(samples), place) == (count, len(numbers)) else None
