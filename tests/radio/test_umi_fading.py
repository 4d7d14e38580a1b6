"""Fading and Doppler on the 3gpp channel."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from crabpgm.radio.channels.fading import FadingChannel
from crabpgm.radio.channels.umi import umi_links
from crabpgm.radio.scorer import Scorer
from crabpgm.radio.settings import RadioSettings
from tests.radio.test_umi import direction, draws_of, scattered, site

WAVELENGTH_M = 299_792_458 / 52e9
RAYS = [0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551]


def fading_along(network, *shifts):
    """The mean channel, and each path's coefficient once all vehicles have made each shift."""
    channel, mean = FadingChannel(network), umi_links(network)
    vehicle = np.arange(len(network.zone_ids))
    faded = (channel.advance(vehicle, network.zone_xy + shift) for shift in shifts)
    return mean, [links.amplitude / mean.amplitude for links in faded]


def test_out_of_sight_clusters_are_rayleigh_with_unit_mean_power():
    _, (h,) = fading_along(site(scattered(2000), False), 0)
    assert np.mean(np.abs(h) ** 2) == pytest.approx(1, abs=0.02)
    assert stats.kstest(np.abs(h) ** 2, "expon").statistic < 0.02
    assert abs(np.mean(h)) < 0.02
    assert abs(np.mean(h[1:] * h[:-1].conj())) < 0.02


def test_in_sight_the_direct_ray_holds_the_k_factors_share():
    network = site(scattered(), True)
    mean, (h,) = fading_along(network, 0)
    power = np.abs(mean.amplitude) ** 2
    total = np.add.reduceat(power, mean.path_start[:-1])
    narrowband = np.add.reduceat(mean.amplitude * h, mean.path_start[:-1]) / np.sqrt(total)
    k = 10 ** (draws_of(network).large_scale[:, 1] / 10)
    ray = np.sqrt(k / (k + 1)) * np.exp(-2j * np.pi * np.hypot(*network.zone_xy.T) / WAVELENGTH_M)
    assert np.mean(np.abs(narrowband - ray) ** 2 * (k + 1)) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("wavelengths", [0.2, 1, 5])
def test_phases_turn_by_the_doppler_shifts_of_the_standards_rays(wavelengths):
    move = np.array([wavelengths * WAVELENGTH_M, 0])
    mean, (before, after) = fading_along(site(scattered(3000), False), 0, move)
    offsets = np.radians(22 * np.array([*RAYS, *np.negative(RAYS)]))
    rays = np.angle(direction(mean.arrival))[:, None] + offsets
    expected = np.exp(2j * np.pi * wavelengths * np.cos(rays)).mean(axis=1)
    found = after * before.conj()
    assert np.vdot(expected, found) / np.vdot(expected, expected) == pytest.approx(1, abs=0.04)


def test_a_vehicle_that_stands_keeps_its_channel_while_others_come_and_go():
    network = replace(site(scattered(60) / 20), radio=RadioSettings(range_m=400))
    channel, rng = FadingChannel(network), np.random.default_rng(0)
    first = channel.advance(np.array([30]), network.zone_xy[30:31]).amplitude
    for _ in range(20):
        vehicle = np.union1d(rng.choice(60, rng.integers(50)), [30])
        xy = (
            network.zone_xy[vehicle]
            + rng.normal(0, 99, (len(vehicle), 2)) * (vehicle != 30)[:, None]
        )
        links = channel.advance(vehicle, xy)
        (link,) = np.flatnonzero(vehicle[links.zone] == 30)
        assert np.array_equal(links.amplitude[slice(*links.path_start[link : link + 2])], first)
    assert not len(channel.advance(np.zeros(0, np.int64), np.zeros((0, 2))).zone)


@pytest.mark.parametrize("shifts", [(0, 0.6), (0, 0.1, 0.1)], ids=["drives on", "stops"])
def test_clusters_are_redrawn_to_those_that_a_planner_sees(shifts):
    network = site(scattered(200) / 20)
    channel = FadingChannel(network)
    for shift in shifts:
        links = channel.advance(np.arange(200), network.zone_xy + shift)
    there = umi_links(replace(network, zone_xy=network.zone_xy + shifts[-1]))
    assert np.array_equal(links.departure, there.departure)
    assert links.coherent


@pytest.mark.parametrize("faded", [True, False])
def test_the_received_power_is_that_of_the_papers_matrices(faded):
    network = site([[60, 80]], False, seed=4)
    mean = umi_links(network)
    links = FadingChannel(network).advance(np.array([0]), network.zone_xy) if faded else mean
    leaves, arrives = np.angle(direction(links.departure)), np.angle(direction(links.arrival))
    beam_deg = round(np.degrees(leaves[0]))

    def signature(side, angle):
        behind = 1e-3**0.5 if np.cos(angle) < 0 else 1
        return behind * np.kron(np.ones(side), np.exp(1j * np.pi * np.arange(side) * np.sin(angle)))

    clusters = [
        h
        * np.outer(
            signature(8, theta - arrives[0]), signature(10, phi - np.radians(beam_deg)).conj()
        )
        for h, phi, theta in zip(links.amplitude, leaves, arrives, strict=True)
    ]
    heard = np.array([signature(8, 0) / 8 @ part @ signature(10, 0) / 10 for part in clusters])
    expected = abs(heard.sum()) ** 2 if faded else np.sum(np.abs(heard) ** 2)
    scorer = Scorer(network, links)
    sinr = scorer.receive(scorer.codebook.encode({"g0": [(beam_deg, 10)]})).sinr
    assert sinr == pytest.approx([expected * network.radio.power_over_noise], rel=1e-10)
