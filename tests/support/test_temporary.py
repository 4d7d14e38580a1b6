"""What a killed run leaves behind."""

import subprocess
import sys

import pytest

from crabpgm.formats.outputs.folder import output_folder
from crabpgm.support.writing import write_text

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs file locks")

WRITER = """
import sys
from crabpgm.formats.outputs.folder import output_folder
from crabpgm.support.writing import atomic_output
with output_folder(".", ["a"], []) as staging, atomic_output("plan.json"):
    (staging / "a").write_text("half")
    print(flush=True)
    sys.stdin.read()
"""


def test_temporary_files_stay_while_their_run_lives_and_go_once_it_is_killed(tmp_path):
    def hidden_after_writing():
        with output_folder(tmp_path, ["a"], []) as staging:
            write_text(staging / "a", "whole")
        write_text(tmp_path / "plan.json", "{}")
        return sorted(path.name[:7] for path in tmp_path.glob(".*"))

    (tmp_path / ".draft-of-my-thesis").mkdir()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITER], cwd=tmp_path, **pipes) as other:
        other.stdout.readline()
        assert hidden_after_writing() == [".draft-", ".draft-", ".plan.j"]
        other.kill()
    assert hidden_after_writing() == [".draft-"]
    assert (tmp_path / ".draft-of-my-thesis").exists()
