"""Every public function says what it takes, returns and raises, and its example runs.

An example may take `np` and the public names for granted.
"""

import doctest
import inspect
import re

import numpy as np
import pytest

import crabpgm

RAISE_NOTHING = ("copy", "to_pgmpy")


def public_functions():
    for name in crabpgm.__all__:
        value = getattr(crabpgm, name)
        if inspect.isfunction(value):
            yield pytest.param(value, id=name)
        elif inspect.isclass(value):
            for member, method in inspect.getmembers(value, inspect.isroutine):
                if member.startswith("from_") or (name == "PairwiseMRF" and member[0] != "_"):
                    yield pytest.param(method, id=f"{name}.{member}")


@pytest.mark.parametrize("function", list(public_functions()))
def test_it_is_documented(function):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    parameters = [name for name in signature.parameters if name != "self"]
    sections = [">>> "] + ["Args:"] * bool(parameters)
    sections += ["Raises:"] * (function.__name__ not in RAISE_NOTHING)
    sections += [] if signature.return_annotation in (None, "None") else ["Returns:"]
    assert [section for section in sections if section not in text] == []
    described = text.partition("Args:")[2].partition("Raises:")[0]
    assert [name for name in parameters if not re.search(rf"\b{name}\b", described)] == []


@pytest.mark.parametrize(
    "function",
    [one for one in public_functions() if one.values[0].__module__.startswith("crabpgm.mrf")],
)
def test_the_toolkit_gives_each_argument_a_line_of_its_own(function):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    assert all(f"\n    {each}: " in text for each in set(signature.parameters) - {"self"})
    assert ("\nReturns:" in text) == (signature.return_annotation is not None)


@pytest.mark.parametrize("name", ["PairwiseMRF", "BPResult"])
def test_the_toolkits_classes_have_an_example(name):
    assert ">>> " in inspect.getdoc(getattr(crabpgm, name))


@pytest.mark.parametrize("name", crabpgm.__all__)
def test_its_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value = getattr(crabpgm, name)
    assert value.__name__ == name
    names = {"np": np} | {public: getattr(crabpgm, public) for public in crabpgm.__all__}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(value, extraglobs=names):
        assert runner.run(example).failed == 0
