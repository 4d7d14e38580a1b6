"""The scheduler, against proportional fair as textbooks give it: slot by slot."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crabpgm.radio.rates import time_shares
from crabpgm.simulation.scheduler import ProportionalFairScheduler, water_fill


def slot_by_slot(rates, step_s, memory_s, slots):
    """Mean rates on one beam. `rates` has a row for each step."""
    average, delivered = np.full(rates.shape[1], 1e-9), np.zeros(rates.shape[1])
    for rate in np.repeat(rates, slots, axis=0):
        granted = rate * (np.arange(len(rate)) == np.argmax(rate / average))
        average += (granted - average) * step_s / slots / memory_s
        delivered += granted
    return delivered / (slots * len(rates))


def scheduled(rates, step_s, memory_s):
    scheduler, vehicle = ProportionalFairScheduler(memory_s, 1), np.arange(rates.shape[1])
    serving = np.zeros((len(vehicle), 1), np.int64)
    return np.mean([r * scheduler.shares(vehicle, serving, r, step_s) for r in rates], axis=0)


@pytest.fixture
def fading_rates():
    snr = np.random.default_rng(0).exponential(size=(400, 6)) * np.geomspace(1, 100, 6)
    return np.log2(1 + snr)


@pytest.mark.parametrize(
    "memory_s", [0.1, *(pytest.param(s, marks=pytest.mark.slow) for s in (0.05, 1))]
)
def test_rates_match_a_slot_by_slot_scheduler(fading_rates, memory_s):
    expected = slot_by_slot(fading_rates, 0.01, memory_s, slots=80)
    assert scheduled(fading_rates, 0.01, memory_s) == pytest.approx(expected, rel=0.02)


def test_with_memory_every_vehicle_gains_on_equal_shares(fading_rates):
    equal = fading_rates.mean(axis=0) / 6
    assert (scheduled(fading_rates, 0.01, 1.0) > 1.15 * equal).all()
    assert scheduled(fading_rates, 0.01, 1e-4) == pytest.approx(equal)


def test_a_newcomer_catches_up_and_then_shares_equally():
    scheduler, beam = ProportionalFairScheduler(0.1, 1), np.zeros((2, 1), np.int64)
    for _ in range(100):
        scheduler.shares(np.array([0]), beam[:1], np.array([2.0]), 0.01)
    shares = [scheduler.shares(np.array([0, 9]), beam, np.array([2.0, 1]), 0.01) for _ in range(20)]
    assert shares[0].tolist() == [0, 1]
    assert shares[-1] == pytest.approx([0.5, 0.5])


@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(0, 40))
def test_on_a_still_channel_shares_are_those_of_evaluate(seed, comp, vehicles):
    rng = np.random.default_rng(seed)
    serving = np.argsort(rng.random((vehicles, 6)))[:, :comp]
    serving[np.arange(comp) >= rng.integers(0, comp + 1, (vehicles, 1))] = -1
    rate = rng.choice([0, 0.2, 2], vehicles) * (serving[:, 0] >= 0)
    scheduler, expected = (
        ProportionalFairScheduler(0.1, comp),
        time_shares(serving, rate, np.ones(vehicles, int)),
    )
    for _ in range(3):
        assert scheduler.shares(np.arange(vehicles), serving, rate, 0.01) == pytest.approx(expected)


@given(st.lists(st.tuples(st.integers(0, 3), st.floats(0, 3) | st.floats(0, 1e18)), min_size=1))
def test_each_beam_gives_out_all_its_time_up_to_one_level(entries):
    beam, floor = map(np.array, zip(*entries, strict=True))
    shares = water_fill(beam, floor)
    for number in set(beam):
        own, depth = shares[beam == number], floor[beam == number] - floor[beam == number].min()
        assert own.sum() == pytest.approx(1)
        assert own == pytest.approx(np.maximum(own.max() - depth, 0))
