"""One street, saved as people's tools save it, scores as its clean files do."""

import dataclasses
import json
import warnings

import numpy as np
import pytest

from crabpgm import CrabWarning, evaluate, load_network, load_plan
from tests.formats.samples import CASES

PAIRS = [case for case in json.loads((CASES / "cases.json").read_bytes()) if "network" in case]


@pytest.mark.parametrize("case", PAIRS, ids=lambda case: case["network"])
def test_a_saved_street_scores_as_the_clean_one(case):
    with warnings.catch_warnings():
        warnings.simplefilter("error", CrabWarning)
        saved, clean = (load_network(CASES / case[key]) for key in ("network", "same_as"))
    assert (saved.gnb_ids, saved.panels_deg) == (clean.gnb_ids, clean.panels_deg)
    assert saved.gnb_xy == pytest.approx(clean.gnb_xy, abs=0.02)
    house = clean.buildings.corners
    nearest_m = np.linalg.norm(saved.buildings.corners[:, None] - house, axis=2).min(axis=0)
    assert nearest_m.max() < 0.02
    plan = load_plan(CASES / "plan.json")
    expected = dataclasses.astuple(evaluate(clean, plan))[:3]
    assert dataclasses.astuple(evaluate(saved, plan))[:3] == pytest.approx(expected, rel=1e-4)
