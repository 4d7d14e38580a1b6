"""Any input gives a usable result or one of our errors. CRABPGM_FUZZ_ROUNDS runs it for longer."""

import copy
import json
import os
import random
import warnings

import numpy as np
import pytest

from crabpgm import (
    CrabError,
    CrabWarning,
    load_network,
    load_plan,
    load_trace,
    save_network,
    save_plan,
)
from crabpgm.formats.sumo.importing import import_sumo
from tests.formats import test_sumo, test_tables, test_trace
from tests.formats.samples import FROZEN, document, plain, written

ROUNDS = int(os.environ.get("CRABPGM_FUZZ_ROUNDS", "150"))
SWOLLEN_BYTES = 50_000
SCRAPS = [
    *(bytes([byte]) for byte in b",;\t\"'\r\n <>/&=#.-:[]{}\\\0\x81\xff"),
    *(b"nan", b"1e999", b"-1", b"1,234", b"9" * 400, b"\xef\xbb\xbf", b"\xff\xfe", b"\x1f\x8b"),
    *(b"lat", b"id", b"\\ud800", b"&#0;", b'<timestep time="5">', "²٣".encode(), b"1:00:00"),
]
VALUES = [
    *(None, True, -1, 0, 1.5, 1e308, 10**400, float("nan"), float("inf"), 49.6, 90, 180),
    *("", " ", "a", "1,5", "\0", "\ud800", ".", "x" * 5000, "EPSG:4978", "utf-16", "hex", "idna"),
    *([], [[]], [None], [1, 2], [[[1, 2]] * 3], {}, {"type": "Polygon"}, {"id": "q"}, {"": {}}),
]
RING = [[6.13, 49.61], [6.1301, 49.61], [6.13, 49.6101], [6.13, 49.61]]
GEOGRAPHIC = {
    "encoding": "utf-8",
    "gnbs": [{"id": "g", "lat": 49.61, "lon": 6.13}],
    "zones": [{"id": "z", "lat": 49.611, "lon": 6.131}],
    "buildings": {
        "type": "FeatureCollection",
        "crs": {"properties": {"name": "EPSG:4326"}},
        "features": [
            {"type": "Feature", "geometry": {"type": "MultiPolygon", "coordinates": [[RING]]}},
            {"type": "LineString", "coordinates": RING},
        ],
    },
}


def damaged(data, draw):
    for _ in range(draw.randint(1, 4)):
        at, other = draw.randint(0, len(data)), draw.randint(0, len(data))
        insert = draw.choice([b"", draw.choice(SCRAPS), draw.choice(SCRAPS), data[other:][:30]])
        data = data[:at] + insert + data[at + draw.choice([0, 0, 1, 1, 3, 8, 10**6]) :]
    return data


def swollen(data, draw):
    """A short piece many times over, which is what makes a careless pattern or loop slow."""
    at = draw.randint(0, len(data))
    piece = draw.choice([data[at : at + draw.choice([1, 1, 2, 9, 60])], draw.choice(SCRAPS)])
    return data[:at] + piece * (SWOLLEN_BYTES // max(len(piece), 1)) + data[at:]


def altered(source, draw):
    source = copy.deepcopy(source)
    for _ in range(draw.randint(1, 2)):
        node = source
        while node:
            key = draw.choice(list(node) if isinstance(node, dict) else range(len(node)))
            if node[key] and isinstance(node[key], dict | list) and draw.random() < 0.85:
                node = node[key]
                continue
            node[key] = copy.deepcopy(draw.choice(VALUES))
            if draw.random() < 0.15:
                del node[key]
            break
    return source


def check_network(source, folder):
    network = load_network(source)
    assert np.isfinite(
        np.vstack([network.gnb_xy, network.zone_xy, network.buildings.corners])
    ).all()
    return lambda: (
        save_network(network, folder / "out.json")
        or (plain(load_network(folder / "out.json")) == plain(network))
    )


def check_plan(source, folder):
    plan = load_plan(source)
    return lambda: (
        save_plan(plan, folder / "out.json") or (load_plan(folder / "out.json").beams == plan.beams)
    )


def check_trace(path, _folder):
    frames = list(load_trace(path))
    return lambda: (
        (np.diff([frame.time_s for frame in frames]) > 0).all()
        and all(
            frame.xy.shape == (len(set(frame.ids)), 2) and np.isfinite(frame.xy).all()
            for frame in frames
        )
    )


def check_table(path, folder):
    return check_network(document(zones=path), folder)


def check_sumo(name):
    def check(path, folder):
        network = import_sumo(**test_sumo.files(folder) | {name: path}, time_s=0.3).network
        return lambda: np.isfinite(np.vstack([network.gnb_xy, network.buildings.corners])).all()

    return check


def fuzz(check, make, folder, rounds=ROUNDS):
    """`check` reads the input, which may be refused, and returns a test that must then pass."""
    accepted = 0
    for seed in range(rounds):
        source = make(random.Random(seed))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", CrabWarning)
            try:
                holds = check(source, folder)
            except CrabError:
                continue
            assert holds(), f"seed {seed}"
            accepted += 1
    assert 0 < accepted < rounds


FILES = {
    "commas.csv": (check_table, test_tables.ORDINARY["extra columns"]),
    "semicolons.csv": (check_table, test_tables.ORDINARY["grouped thousands"]),
    "wide.csv": (check_table, test_tables.ORDINARY["utf-16"]),
    "plan.csv": (check_plan, (FROZEN / "plan.csv").read_bytes()),
    "network.json": (check_network, (FROZEN / "network.json").read_bytes()),
    "trace.csv": (check_trace, test_trace.SAME["table"]),
    "trace.xml": (check_trace, test_trace.SAME["clock times"]),
    "some.net.xml": (check_sumo("net"), test_sumo.NET),
    "some.poly.xml": (check_sumo("poly"), test_sumo.POLY),
    "some.fcd.xml": (check_sumo("fcd"), test_sumo.FCD),
}


QUICK = ("commas.csv", "plan.csv", "trace.csv")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in FILES]
)
def test_damaged_files(tmp_path, name):
    check, content = FILES[name]
    data = content.encode() if isinstance(content, str) else content
    fuzz(check, lambda draw: written(tmp_path, name, damaged(data, draw)), tmp_path)


@pytest.mark.parametrize(
    ("check", "source"),
    [
        (check_network, json.loads((FROZEN / "network.json").read_bytes())),
        (check_network, GEOGRAPHIC),
        (check_plan, json.loads((FROZEN / "plan.json").read_bytes())),
    ],
    ids=["network", "geographic", "plan"],
)
@pytest.mark.slow
def test_wrong_values(tmp_path, check, source):
    fuzz(check, lambda draw: altered(source, draw), tmp_path)
