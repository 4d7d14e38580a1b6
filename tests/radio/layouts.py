"""Small random networks and plans, with each of the model's features."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import strategies as st

from crabpgm import Beam, Network, evaluate
from crabpgm.radio.buildings import Buildings
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.network import GivenPaths
from crabpgm.radio.settings import ChannelSettings, RadioSettings

FEATURES = ("plain", "shannon", "panels", "comp", "paths", "powers", "3d", "3d paths comp panels")
LESS_IDEAL = (
    "floor 256",
    "needs",
    "needs comp",
    "floor paths",
    "floor 3d panels powers",
    "floor 3d paths",
)
TINY_CODEBOOK = {"max_beams": 1, "beamwidths_deg": [30], "direction_step_deg": 30}
seeds = st.integers(0, 2**32)


def searched(*features):
    """As parameters. Slow where the search must be compiled again, for networks not simple."""
    simple = ("plain", "shannon", "panels")
    return [one if one in simple else pytest.param(one, marks=pytest.mark.slow) for one in features]


def scatter(seed, feature="plain", gnbs=3, zones=14, span_m=300, **radio):
    rng = np.random.default_rng(seed)
    features = feature.split()
    changes = {"shannon": {"rate": "shannon"}, "comp": {"comp_gnbs": 2}, "3d": {"geometry": "3d"}}
    changes |= {"floor": {"sidelobe_floor_db": 22}, "256": {"rate": "cqi-256"}}
    for one in features:
        radio = changes.get(one, {}) | radio
    corners = rng.uniform(0, span_m, (3, 1, 2)) + rng.uniform(-25, 25, (3, 3, 2))
    network = Network(
        gnb_ids=tuple(f"g{number}" for number in range(gnbs)),
        gnb_xy=rng.uniform(0, span_m, (gnbs, 2)),
        zone_ids=tuple(f"z{number}" for number in range(zones)),
        zone_xy=rng.uniform(0, span_m, (zones, 2)),
        vehicles=rng.integers(1, 5, zones),
        buildings=Buildings.from_outlines(corners),
        radio=RadioSettings(**radio),
    )
    if "3d" in features:
        buildings = Buildings.from_outlines(corners, [np.nan, *rng.uniform(2, 15, 2)])
        heights = {"gnb_z": rng.uniform(5, 25, gnbs), "zone_z": rng.uniform(1, 4, zones)}
        network = replace(network, buildings=buildings, **heights)
    if "panels" in features:
        panels = (tuple(rng.uniform(0, 360, gnb % 4).tolist()) for gnb in range(1, gnbs + 1))
        network = replace(network, panels_deg=tuple(panels))
    if "3gpp" in features:
        network = replace(network, channel=ChannelSettings(model="3gpp", seed=seed % 1000))
    if "paths" in features or "powers" in features:
        count = 2 * gnbs * zones
        ends = rng.integers(0, gnbs, count), rng.integers(0, zones, count)
        paths = GivenPaths(*ends, rng.uniform(-135, -105, count), *rng.uniform(0, 360, (3, count)))
        paths = GivenPaths(*paths[:6], *rng.uniform(-20, 20, (2, count)))
        channel = ChannelSettings(model="paths", coherent="paths" in features)
        network = replace(network, channel=channel, paths=paths)
    if "needs" in features:
        demand_mbps = rng.choice([20, 150, 400, np.inf], zones)
        network = replace(
            network, demand_mbps=demand_mbps, utility_weight=rng.uniform(0.5, 4, zones)
        )
    return network


def random_slots(network, seed, slots=4):
    """A feasible schedule, in which some zones are attached to a gNB that cannot reach them."""
    rng, most = np.random.default_rng(seed), Codebook(network).beams_per_slot
    attached = rng.integers(0, len(network.gnb_ids), len(network.zone_ids))
    own = {
        name: np.array(network.zone_ids)[attached == gnb]
        for gnb, name in enumerate(network.gnb_ids)
    }
    return [
        {
            name: rng.permutation(zones)[: rng.integers(most + 1)].tolist()
            for name, zones in own.items()
        }
        for _ in range(slots)
    ]


def aimed_beams(network, seed):
    """A feasible plan whose beams mostly point at something."""
    rng, codebook, plan = np.random.default_rng(seed), Codebook(network), {}
    for gnb, name in enumerate(network.gnb_ids):
        bearings = np.degrees(np.arctan2(*(network.zone_xy - network.gnb_xy[gnb]).T[::-1]))
        if network.paths is not None:
            bearings = network.paths.departure_deg[network.paths.gnb == gnb]
        plan[name] = ()
        for bearing in rng.permutation(bearings)[: rng.integers(0, 7)]:
            beam = Beam(round(bearing + rng.uniform(-3, 3)) % 360, rng.choice(codebook.widths_deg))
            if network.radio.spatial:
                beam = beam._replace(elevation_deg=rng.choice(codebook.elevations_deg[:6]))
            if not codebook.violation(gnb, (*plan[name], beam)):
                plan[name] += (beam,)
    return plan


def configurations(network, gnb):
    """Every feasible configuration, by trying every subset of the codebook."""
    codebook = Codebook(network)
    beams = sorted(map(codebook.beam, range(codebook.size)))
    sizes = range(network.radio.max_beams + 1)
    subsets = itertools.chain(*(itertools.combinations(beams, size) for size in sizes))
    return [subset for subset in subsets if not codebook.violation(gnb, subset)]


def best_utility(network, fairness=0.1):
    lists = [configurations(network, gnb) for gnb in range(len(network.gnb_ids))]
    plans = (dict(zip(network.gnb_ids, each, strict=True)) for each in itertools.product(*lists))
    return max(evaluate(network, plan, fairness=fairness).utility for plan in plans)
