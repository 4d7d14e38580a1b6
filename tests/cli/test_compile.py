"""`crabpgm compile` leaves nothing for later commands to compile."""

import importlib
import os
import pkgutil
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from numba.extending import is_jitted

import crabpgm

ROOT = Path(__file__).parents[2]


def documented_commands():
    """Yield the arguments of each `crabpgm` command in the docs, once, and the README's first."""
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    text = "".join(page.read_text("utf-8") for page in pages)
    shell = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).replace("\\\n", "")
    for line in dict.fromkeys(re.findall(r"^crabpgm ([^|>\n]*)", shell, re.MULTILINE)):
        arguments = shlex.split(line, comments=True)
        # The ray tracer has no kernel of ours, and a scheduler's address names no real cluster.
        if arguments[0] not in ("compile", "raytrace") and "://" not in line:
            yield arguments


def kernel_names():
    """Return the name of every kernel and helper, as its cache files begin."""
    names = set()
    for found in pkgutil.walk_packages(crabpgm.__path__, "crabpgm."):
        spec = importlib.util.find_spec(found.name)
        if "jit.decorators import" in Path(spec.origin).read_text("utf-8"):
            for value in filter(is_jitted, vars(importlib.import_module(found.name)).values()):
                names.add(f"{value.__module__.rpartition('.')[2]}.{value.__qualname__}")
    return names


@pytest.mark.slow
def test_nothing_compiles_afterwards(cli, tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = cli("compile", env=cache)
    assert done.returncode == 0, done.stderr
    assert done.stdout.endswith(f"cached under {tmp_path / 'cache'}\n")
    built = set((tmp_path / "cache").rglob("*.nbc"))
    assert not kernel_names() - {path.name.partition("-")[0] for path in built}

    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for suffix in ("uai", "uai.evid"):
        (tmp_path / f"model.{suffix}").symlink_to(ROOT / "tests/mrf/cases" / f"diamond.{suffix}")
    (tmp_path / "network.json").write_bytes((ROOT / "examples" / "network.json").read_bytes())
    succeeded = set()
    for arguments in documented_commands():
        # Some commands name a reader's own files, and fail at once. A long one is cut short.
        command = [sys.executable, "-m", "crabpgm", *arguments]
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, cwd=tmp_path, env=os.environ | cache, **pipes) as process:
            try:
                said = process.communicate(timeout=20)[1]
            except subprocess.TimeoutExpired:
                process.terminate()
                said = process.communicate()[1]
        assert b"Compiling" not in said, arguments
        succeeded |= {arguments[0]} if process.returncode == 0 else set()
    assert succeeded >= {"solve", "evaluate", "simulate", "infer", "import"}
    assert set((tmp_path / "cache").rglob("*.nbc")) == built


def test_with_the_jit_disabled_it_says_so_in_one_line(cli):
    done = cli("compile", env={"NUMBA_DISABLE_JIT": "1"})
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "NUMBA_DISABLE_JIT" in done.stderr
