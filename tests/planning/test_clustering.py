"""Our DBSCAN against scikit-learn's."""

import tracemalloc

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from crabpgm import Network, solve
from crabpgm.planning.clustering import cluster


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.integers(1, 120), st.sampled_from([1, 2, 4, 9]), st.booleans())
def test_the_labels_are_scikit_learns(seed, count, least, on_a_grid):
    from sklearn.cluster import DBSCAN

    rng = np.random.default_rng(seed)
    xy, weights = rng.uniform(-30, 30, (count, 2)), rng.integers(1, 4, count)
    xy = xy.round() if on_a_grid else xy
    expected = DBSCAN(5, min_samples=least, algorithm="kd_tree").fit_predict(xy, None, weights)
    assert cluster(xy, weights, 5, least).tolist() == expected.tolist()


def test_a_crowd_takes_memory_in_proportion():
    count = 30_000
    crowd = Network(
        gnb_ids=("g",),
        gnb_xy=np.zeros((1, 2)),
        zone_ids=tuple(map(str, range(count))),
        zone_xy=np.random.default_rng(0).uniform([50, -4], [58, 4], (count, 2)),
        vehicles=np.ones(count, np.int64),
    )
    tracemalloc.start()
    plan = solve(crowd, "dbscan", min_vehicles=5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert plan.beams["g"] == ((0, 10),)
    assert peak < 300e6
