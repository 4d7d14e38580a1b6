"""Fixtures and settings that the whole suite shares."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parent.parent

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The third-party data (luxembourg/, munich/, uai/), which is not part of the repository."""
    folder = Path(os.environ.get("CRABPGM_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs the Luxembourg, Munich and UAI data: set CRABPGM_DATA to their folder")
    return folder


@pytest.fixture
def cli(tmp_path):
    """Runs the real program in a scratch folder, and checks that it shows no traceback."""

    def run(*arguments, env=None):
        done = subprocess.run(
            [sys.executable, "-m", "crabpgm", *map(str, arguments)],
            cwd=tmp_path,
            env={**os.environ, **(env or {})},
            capture_output=True,
            text=True,
            check=False,
        )
        assert "Traceback" not in done.stderr, done.stderr
        return done

    return run


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_itemcollected(item):
    # Most of a first run is compiling. Two processes share it if each has its own kernels to make.
    group = item.path.parent.name
    if item.path.name == "test_agents.py":
        group = "agents"
    elif group in ("cli", "planning", "tests"):
        group = "planning"
    item.add_marker(pytest.mark.xdist_group(group))


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        slow = [item for item in items if item.get_closest_marker("slow")]
        config.hook.pytest_deselected(items=slow)
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
