"""A cached kernel is reused until anything that it depends on changes, in whichever file."""

import importlib
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import pytest

from crabpgm.support.jit.constant_fields import FoldingCompiler
from crabpgm.support.jit.decorators import lean_helper
from crabpgm.support.jit.events import on_compile

FILES = {
    "kc_constants": """
from typing import NamedTuple
import numpy as np
SCALE = 1
TABLE = np.array([0, 0])
class Pair(NamedTuple):
    first: int
    other: int
""",
    "kc_far": """
from crabpgm.support.jit.decorators import inline
@inline
def far(x):
    return x + 0
""",
    "kc_near": """
import kc_far
from crabpgm.support.jit.decorators import inline
from kc_constants import SCALE, TABLE
@inline
def near(x):
    return SCALE * kc_far.far(x) + TABLE[1]
""",
    "kc_top": """
from crabpgm.support.jit.decorators import kernel
@kernel
def top(pair):
    return near(pair.first)
from kc_near import near
""",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Imports the files anew, as a new process would, and gives (result, whether cached)."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name, text in FILES.items():
        (tmp_path / f"{name}.py").write_text(text)

    def once():
        top = importlib.import_module("kc_top").top
        result = top(sys.modules["kc_constants"].Pair(10, 20))
        once.folder = top.stats.cache_path
        for name in FILES:
            del sys.modules[name]
        return result, bool(top.stats.cache_hits)

    return once


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("kc_far", "x + 0", "x + 1", 11),
        ("kc_constants", "SCALE = 1", "SCALE = 3", 30),
        ("kc_constants", "[0, 0]", "[0, 5]", 15),
        ("kc_constants", "first: int\n    other", "other: int\n    first", 20),
    ],
    ids=["callee of a callee", "constant", "table", "order of fields"],
)
def test_a_change_elsewhere_is_noticed(run, tmp_path, name, old, new, expected):
    assert run() == (10, False)
    path = tmp_path / f"{name}.py"
    before = path.stat()
    path.write_text(FILES[name].replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))  # As some installers leave it.
    assert run() == (expected, False)
    assert run() == (expected, True)


def test_a_new_date_costs_nothing_and_outdated_code_is_removed(run, tmp_path):
    run()
    os.utime(tmp_path / "kc_top.py", (0, 0))
    assert run() == (10, True)
    kept = sorted(os.listdir(run.folder))
    (tmp_path / "kc_far.py").write_text(FILES["kc_far"].replace("+ 0", "+ 2"))
    run()
    assert len(os.listdir(run.folder)) == len(kept)
    assert not set(os.listdir(run.folder)) & set(kept)


class Pair(NamedTuple):
    is_plain: bool
    value: float


class PlainPair(Pair):
    CONSTANT_FIELDS = (("is_plain", True),)


def test_a_branch_that_a_constant_field_rules_out_is_not_compiled():
    rare = lean_helper(lambda pair: -pair.value)
    common = numba.njit(pipeline_class=FoldingCompiler)(
        lambda pair: pair.value if pair.is_plain else rare(pair)
    )
    assert (common(PlainPair(True, 2.0)), rare.signatures) == (2.0, [])
    assert (common(Pair(False, 2.0)), common(Pair(True, 2.0))) == (-2.0, 2.0)


@pytest.mark.parametrize("decorator", ["kernel", "vector_kernel", "lean_kernel"])
def test_a_second_process_loads_from_disk_and_compiles_nothing(tmp_path, decorator):
    (tmp_path / "cached.py").write_text(f"""
import numpy as np
from crabpgm.support.jit import decorators, events
from crabpgm.support.jit.float32x16 import lane_sum, load
@decorators.{decorator}
def total(table):
    return lane_sum(load(table, 0, 0) * 2)
compilations = []
with events.on_compile(compilations.append):
    print(total(np.ones((1, 16), np.float32)), bool(compilations))
""")
    command = [sys.executable, tmp_path / "cached.py"]
    outputs = [subprocess.check_output(command, text=True).split() for _ in range(2)]
    assert outputs == [["32.0", "True"], ["32.0", "False"]]


def test_disabling_the_jit_gives_one_line(cli):
    network = Path(__file__).parents[2] / "examples" / "network.json"
    done = cli("solve", network, env={"NUMBA_DISABLE_JIT": "1"})
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1
    assert "unset NUMBA_DISABLE_JIT" in done.stderr


def test_a_helper_is_not_compiled_again_for_a_new_caller(run, tmp_path):
    run()
    (tmp_path / "kc_top.py").write_text(FILES["kc_top"].replace("pair.first", "pair.other"))
    compiled = []
    with on_compile(compiled.append):
        assert run() == (20, False)
    assert [name for name in compiled if name.startswith("kc_")] == ["kc_top.top"]


def test_kernels_compiled_into_a_read_only_installation_are_used(run, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    run()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "a users own"))
    installed, access = str(tmp_path / "__pycache__"), os.access
    monkeypatch.setattr(os, "access", lambda path, mode: path != installed and access(path, mode))
    assert run() == (10, True)


def test_python_is_told_what_is_compiled_and_only_then(tmp_path):
    script = "import crabpgm.mrf.bp.kernels.wiring as w; from crabpgm.support.jit import decorators"
    (tmp_path / "notice.py").write_text(f"""{script}
def first(): return 1
def second(): return 2
def users(): return 3
first.__module__ = second.__module__ = w.__name__
for function in (users, first, second):
    decorators.kernel(function)()
""")
    command = [sys.executable, tmp_path / "notice.py"]
    cold, warm = (subprocess.run(command, capture_output=True, text=True).stderr for _ in range(2))
    assert cold.startswith("Compiling belief propagation. ")
    assert (cold.count("\n"), warm) == (1, "")
