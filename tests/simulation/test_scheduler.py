"""The scheduler, against proportional fair as textbooks give it: slot by slot."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crabpgm.radio.rates import time_shares
from crabpgm.simulation.scheduler import ProportionalFairScheduler


def slot_by_slot(rates, step_s, memory_s, slots, weight=1):
    """Mean rates on one beam. `rates` has a row for each step."""
    average, delivered = np.full(rates.shape[1], 1e-9), np.zeros(rates.shape[1])
    for rate in np.repeat(rates, slots, axis=0):
        granted = rate * (np.arange(len(rate)) == np.argmax(weight * rate / average))
        average += (granted - average) * step_s / slots / memory_s
        delivered += granted
    return delivered / (slots * len(rates))


def shares_of(scheduler, rates, step_s=0.01, serving=None, weight=None, demand=None):
    """Shares by step and vehicle. By default all are on one beam, alike, with full buffers."""
    steps, count = rates.shape
    serving = np.zeros((count, 1), np.int64) if serving is None else serving
    weight = np.ones(count) if weight is None else weight
    demand = np.full(count, np.inf) if demand is None else demand
    serving = np.repeat(serving[None], steps, axis=0)
    return scheduler.shares(np.arange(count), serving, rates, step_s, weight, demand)


def scheduled(rates, step_s, memory_s, **given):
    scheduler = ProportionalFairScheduler(memory_s, 1)
    return (rates * shares_of(scheduler, rates, step_s, **given)).mean(axis=0)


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


def test_weighted_rates_match_a_slot_by_slot_scheduler(fading_rates):
    weight = np.array([4, 1, 0.5, 1, 2, 1])
    expected = slot_by_slot(fading_rates, 0.01, 0.1, 80, weight)
    assert scheduled(fading_rates, 0.01, 0.1, weight=weight) == pytest.approx(expected, rel=0.02)


def test_a_newcomer_catches_up_and_then_shares_equally():
    scheduler = ProportionalFairScheduler(0.1, 1)
    shares_of(scheduler, np.full((100, 1), 2.0))
    shares = shares_of(scheduler, np.tile([2.0, 1], (20, 1)))
    assert shares[0].tolist() == [0, 1]
    assert shares[-1] == pytest.approx([0.5, 0.5])


@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(0, 40))
def test_on_a_still_channel_shares_are_those_of_evaluate(seed, comp, vehicles):
    rng = np.random.default_rng(seed)
    serving = np.argsort(rng.random((vehicles, 6)))[:, :comp]
    serving[np.arange(comp) >= rng.integers(0, comp + 1, (vehicles, 1))] = -1
    rate = rng.choice([0, 0.2, 2], vehicles) * (serving[:, 0] >= 0)
    expected = time_shares(serving, rate, np.ones(vehicles, int))
    scheduler = ProportionalFairScheduler(0.1, comp)
    for shares in shares_of(scheduler, np.tile(rate, (3, 1)), serving=serving):
        assert shares == pytest.approx(expected)


@given(st.integers(0, 2**32), st.integers(1, 12))
def test_shares_are_the_water_filling_that_bisection_finds(seed, vehicles):
    rng = np.random.default_rng(seed)
    rates = rng.choice([1e-9, 0.2, 1, 2], (2, vehicles))
    weight, demand = rng.choice([0.5, 1, 4], vehicles), rng.choice([0.05, 0.5, np.inf], vehicles)
    scheduler = ProportionalFairScheduler(0.01 / np.log(2), 1)
    first, second = shares_of(scheduler, rates, weight=weight, demand=demand)

    def filled(level):
        return np.clip(weight * level - first * rates[0] / 2 / rates[1], 0, demand / rates[1])

    low, high = 0.0, 1e12
    for _ in range(150):
        middle = (low + high) / 2
        low, high = (middle, high) if filled(middle).sum() < 1 else (low, middle)
    assert second == pytest.approx(filled(low), abs=1e-5)
