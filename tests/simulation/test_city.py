import pickle

import numpy as np
import pytest
import shapely
from scipy.spatial import KDTree

from crabpgm import InputError, generate_city, load_network, load_trace
from crabpgm.simulation.city.generator import City
from tests.conftest import ROOT
from tests.formats.samples import plain

CITIES = [City(), City(seed=1, size=2, block_m=60), City(seed=2, size=4, block_m=400, gnb_share=1)]


def test_the_seed_settles_the_city_and_buildings_change_nothing_else():
    city = plain(generate_city(seed=5, size=3))
    assert city == plain(generate_city(seed=5, size=3)) != plain(generate_city(seed=6, size=3))
    bare = plain(generate_city(seed=5, size=3, buildings=False))
    assert bare["buildings"] != city["buildings"]
    assert bare | {"buildings": city["buildings"]} == city


@pytest.mark.parametrize("city", CITIES)
def test_nothing_stands_or_drives_inside_a_building(city):
    network = city.network()
    outlines = [shapely.Polygon(outline) for outline in network.buildings.outlines()]
    built = shapely.union_all(outlines)
    assert all(outline.is_valid for outline in outlines)
    assert built.area == pytest.approx(sum(outline.area for outline in outlines))
    points = np.vstack([network.gnb_xy, *(frame.xy for frame in city.trace(60))])
    assert not shapely.intersects_xy(built, *points.T).any()


@pytest.mark.parametrize("city", CITIES)
def test_vehicles_move_as_fast_as_they_say_and_keep_moving(city):
    frames = list(city.trace(120))
    steps_m = np.linalg.norm(np.diff([frame.xy for frame in frames], axis=0), axis=2)
    speeds_mps = np.linalg.norm([frame.velocity_mps for frame in frames[1:]], axis=2)
    assert (steps_m <= speeds_mps + 0.03).all()
    assert np.median(np.abs(steps_m - speeds_mps)) < 0.02
    assert speeds_mps.max() < 60 / 3.6
    assert (steps_m[60:].sum(axis=0) > 5).mean() > 0.9


def test_vehicles_queue_at_the_gnbs():
    network = generate_city()
    waiting = ~network.velocity_mps.any(axis=1)
    distance_m = KDTree(network.gnb_xy).query(network.zone_xy)[0]
    assert 0.1 < waiting.mean() < 0.7
    assert np.median(distance_m[waiting]) < 0.6 * np.median(distance_m[~waiting])


def test_a_trace_has_a_frame_a_second_and_starts_from_the_network():
    city = City(size=3)
    frames = list(pickle.loads(pickle.dumps(city.trace(4))))
    assert [frame.time_s for frame in frames] == [0, 1, 2, 3]
    assert plain(frames[0][1:3]) == plain([city.network().zone_ids, city.network().zone_xy])


def test_a_city_may_be_empty_but_has_a_gnb():
    network = generate_city(size=2, vehicles=0, gnb_share=0)
    assert (len(network.gnb_ids), network.zone_xy.shape) == (1, (0, 2))


@pytest.mark.parametrize(
    "options",
    [
        {"size": 1},
        {"size": 2.5},
        {"seed": -1},
        {"block_m": np.nan},
        {"vehicles": 10**5},
        {"size": "7"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        generate_city(**options)


@pytest.mark.slow
def test_the_command_writes_the_example_and_a_trace(cli, tmp_path):
    done = cli("generate", "-o", "city.json", "--trace", "t.csv.gz", "--duration", 2)
    assert done.stdout.startswith("city.json: 25 gNBs, 490 vehicles")
    network = load_network(tmp_path / "city.json")
    assert plain(network) == plain(generate_city())
    assert plain(network) == plain(load_network(ROOT / "examples" / "network.json"))
    first, _ = load_trace(tmp_path / "t.csv.gz")
    assert plain(first.xy) == plain(network.zone_xy)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--trace", "missing/t.csv"], "does not exist"),
        (["--trace", "t.txt"], "a trace is written as"),
        (["--trace", "t.csv", "--duration", 0], "the duration must be above 0"),
        (["--duration", 5], "name its file with --trace"),
    ],
)
@pytest.mark.slow
def test_the_command_writes_nothing_if_an_option_is_bad(cli, tmp_path, options, message):
    done = cli("generate", "-o", "city.json", *options)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert message in done.stderr
