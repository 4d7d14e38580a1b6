"""The large-scale 3gpp channel, against the tables and the steps of TR 38.901."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from crabpgm.radio.buildings import Buildings
from crabpgm.radio.channels.umi import UmiChannel, blank_draws, umi_links
from crabpgm.radio.network import Network
from crabpgm.radio.settings import ChannelSettings, RadioSettings

F = np.log10(1 + 52)
FAR_SHED = [[9e4, 9e4], [9e4 + 1, 9e4], [9e4, 9e4 + 1]]
AROUND_THE_GNB = [[-1, -1], [1, -1], [1, 1], [-1, 1]]

# Table 7.5-6, by line of sight. Shadowing (dB), K (dB), lg ASD and lg ASA, in that order.
TABLE = {
    True: {
        "mean": [0, 9, -0.05 * F + 1.21, -0.08 * F + 1.73],
        "deviation": [4, 5, 0.41, 0.014 * F + 0.28],
        "correlation": {
            (0, 1): 0.5,
            (0, 2): -0.5,
            (0, 3): -0.4,
            (1, 2): -0.2,
            (1, 3): -0.3,
            (2, 3): 0.4,
        },
        "shadowing_m": 10,
        "clusters": 12,
        "r_tau": 3,
        "c_phi": 1.146,
    },
    False: {
        "mean": [0, 0, -0.23 * F + 1.53, -0.08 * F + 1.81],
        "deviation": [7.82, 0, 0.11 * F + 0.33, 0.05 * F + 0.3],
        "correlation": {(0, 2): 0, (0, 3): -0.4, (2, 3): 0},
        "shadowing_m": 13,
        "clusters": 19,
        "r_tau": 2.1,
        "c_phi": 1.273,
    },
}
by_sight = pytest.mark.parametrize("in_sight", [True, False], ids=["los", "nlos"])


def site(zone_xy, in_sight=None, seed=0, gnb_xy=((0, 0),)):
    """Every link is in sight, or none is, or with None there are no buildings."""
    outlines = {None: [], True: [FAR_SHED], False: [AROUND_THE_GNB]}[in_sight]
    return Network(
        gnb_ids=tuple(f"g{number}" for number in range(len(gnb_xy))),
        gnb_xy=np.array(gnb_xy, float),
        zone_ids=tuple(map(str, range(len(zone_xy)))),
        zone_xy=np.array(zone_xy, float).reshape(-1, 2),
        vehicles=np.ones(len(zone_xy), np.int64),
        buildings=Buildings.from_outlines(outlines),
        radio=RadioSettings(range_m=1e4),
        channel=ChannelSettings(model="3gpp", seed=seed),
    )


def scattered(count=8000):
    return np.random.default_rng(1).uniform(20, 5000, (count, 2))


def draws_of(network):
    channel = UmiChannel(network)
    gnb, zone = channel.pairs(network.zone_xy)
    draws = blank_draws(len(zone))
    channel.draw(gnb, network.zone_xy[zone], np.arange(len(zone)), draws)
    return draws


def gain_db(links):
    return 10 * np.log10(np.add.reduceat(np.abs(links.amplitude) ** 2, links.path_start[:-1]))


def direction(vectors):
    return vectors[0] + 1j * vectors[1]


@by_sight
def test_large_scale_parameters_have_the_tables_moments(in_sight):
    values, table = draws_of(site(scattered(), in_sight)).large_scale, TABLE[in_sight]
    deviation = np.array(table["deviation"])
    assert (np.abs(values.mean(axis=0) - table["mean"]) <= 0.05 * deviation).all()
    assert values.std(axis=0) == pytest.approx(deviation, rel=0.04)
    for (first, second), expected in table["correlation"].items():
        found = np.corrcoef(values[:, first], values[:, second])[0, 1]
        assert found == pytest.approx(expected, abs=0.04)
    assert stats.kstest(values[:, 0] / deviation[0], "norm").statistic < 0.025


@by_sight
def test_a_links_power_is_the_path_loss_plus_shadowing(in_sight):
    xy = scattered(500)
    d = np.log10(np.hypot(*xy.T))
    loss = 32.4 + 21 * d + 20 * np.log10(52) if in_sight else 22.4 + 35.3 * d + 21.3 * np.log10(52)
    network = site(xy, in_sight)
    expected = draws_of(network).large_scale[:, 0] - loss
    # The clusters that are dropped as too weak hold under 0.1 dB.
    assert gain_db(umi_links(network)) == pytest.approx(expected, abs=0.1)


@by_sight
@pytest.mark.parametrize("apart_m", [2, 10, 30])
def test_shadowing_decorrelates_exponentially(in_sight, apart_m):
    here, there = (
        draws_of(site(scattered() + np.array([0.6, 0.8]) * shift, in_sight)).large_scale[:, 0]
        for shift in (0, apart_m)
    )
    expected = np.exp(-apart_m / TABLE[in_sight]["shadowing_m"])
    assert np.corrcoef(here, there)[0, 1] == pytest.approx(expected, abs=0.07)


def test_gnbs_are_shadowed_independently():
    shadowing = draws_of(site(scattered(), True, gnb_xy=[[0, 0], [0, 0]])).large_scale[:, 0]
    assert abs(np.corrcoef(shadowing.reshape(2, -1))[0, 1]) < 0.2


@pytest.mark.parametrize("distance_m", [15, 40, 100, 300])
def test_without_buildings_sight_follows_the_standards_probability(distance_m):
    network = site([[distance_m, 0]], gnb_xy=np.zeros((4000, 2)))
    near = min(18 / distance_m, 1)
    expected = near + np.exp(-distance_m / 36) * (1 - near)
    assert (draws_of(network).direct_cluster >= 0).mean() == pytest.approx(expected, abs=0.025)


def standard_clusters(rng, in_sight):
    """Steps 4 to 7 of section 7.5 as written, for one link: powers, and both ends' angles."""
    table = TABLE[in_sight]
    correlation = np.eye(4)
    for pair, value in table["correlation"].items():
        correlation[pair] = correlation[pair[::-1]] = value
    normal = np.linalg.cholesky(correlation) @ rng.normal(size=4)
    _, k_db, *log_spreads = table["mean"] + table["deviation"] * normal
    count, r_tau, c_phi, delay_spread = table["clusters"], table["r_tau"], table["c_phi"], 1e-7
    delay = np.sort(-r_tau * delay_spread * np.log(rng.random(count)))
    power = np.exp(-(delay - delay[0]) * (r_tau - 1) / (r_tau * delay_spread))
    power *= 10 ** (-rng.normal(0, 3, count) / 10)
    power /= power.sum()
    kept = power >= power.max() * 10**-2.5
    if in_sight:
        k = 10 ** (k_db / 10)
        power = (power + k * (np.arange(count) == 0)) / (k + 1)
        c_phi *= 1.1035 - 0.028 * k_db - 0.002 * k_db**2 + 0.0001 * k_db**3
        kept[0] = True
    angles = []
    for spread in np.minimum(10 ** np.array(log_spreads), 104):
        away = 2 * (spread / 1.4) * np.sqrt(-np.log(power / power.max())) / c_phi
        angle = rng.choice([-1, 1], count) * away + rng.normal(0, spread / 7, count)
        angles.append(np.exp(1j * np.radians(angle - in_sight * angle[0]))[kept])
    return power[kept], *angles


def traits(power, departure, arrival):
    """Cluster count, the strongest's share and angle, and the angular spreads of annex A."""
    power = power / power.sum()
    spreads = [np.sqrt(-2 * np.log(min(abs(power @ end), 1))) for end in (departure, arrival)]
    return len(power), power.max(), round(abs(np.angle(departure[power.argmax()])), 9), *spreads


@by_sight
def test_clusters_are_distributed_as_by_the_standards_own_steps(in_sight):
    count, rng = 3000, np.random.default_rng(2)
    links = umi_links(site([[100, 0]], in_sight, gnb_xy=np.zeros((count, 2))))
    columns = np.abs(links.amplitude) ** 2, direction(links.departure), -direction(links.arrival)
    by_link = zip(*(np.split(column, links.path_start[1:-1]) for column in columns), strict=True)
    ours = np.array([traits(*link) for link in by_link])
    theirs = np.array([traits(*standard_clusters(rng, in_sight)) for _ in range(count)])
    for found, expected in zip(ours.T, theirs.T, strict=True):
        assert stats.ks_2samp(found, expected, method="asymp").statistic < 0.05


def test_the_first_path_is_the_strongest():
    links = umi_links(site(scattered(300) / 20))
    for sizes in np.split(np.abs(links.amplitude), links.path_start[1:-1]):
        assert (np.diff(sizes) <= 0).all()
    assert not links.coherent


def test_a_link_depends_only_on_the_seed_its_gnb_and_its_place(monkeypatch):
    xy = scattered(2000) / 20
    whole = umi_links(site(xy, gnb_xy=[[0, 0], [50, 50]]))
    alone = replace(site(xy[7:8], gnb_xy=[[50, 50]]), gnb_ids=("g1",))
    paths = slice(*whole.path_start[2007:2009])
    assert np.array_equal(umi_links(alone).amplitude, whole.amplitude[paths])
    reseeded = replace(alone, channel=ChannelSettings(model="3gpp", seed=1))
    assert gain_db(umi_links(reseeded)) != gain_db(umi_links(alone))
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    assert np.array_equal(umi_links(site(xy, gnb_xy=[[0, 0], [50, 50]])).arrival, whole.arrival)


def test_a_forecast_moves_the_present_clusters_and_does_not_see_the_shadowing_ahead():
    network = site([[100, 0]], True)
    now, ahead = umi_links(network), umi_links(network, np.array([[0.0, 200.0]]))
    assert ahead.amplitude == pytest.approx(now.amplitude * 2 ** (-21 / 20))
    assert direction(ahead.departure) == pytest.approx(1j * direction(now.departure))


@pytest.mark.parametrize("zone_xy", [[], [[0, 0]], [[1e5, 0]]], ids=["none", "on top", "too far"])
def test_odd_places_give_finite_links(zone_xy):
    links = umi_links(site(zone_xy))
    assert len(links.zone) == (zone_xy == [[0, 0]])
    assert np.isfinite([*links.amplitude, *links.departure.ravel()]).all()
