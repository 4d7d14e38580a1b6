"""Tables in memory give the network that the same data gives in a file."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from crabpgm import InputError, Network, load_network
from tests.formats.samples import document, house, plain

COLUMNS = {"id": ["a", "b"], "x": [0, 200.5], "y": [3, 5]}
FRAME = pd.DataFrame(COLUMNS)
OBJECTS = FRAME.to_dict("records")
RING = [[40, 20], [50, 20], [50, 60]]

TABLES = {
    "frame": lambda: FRAME,
    "other headers": lambda: FRAME.set_axis(["Name", "X (m)", "northing"], axis=1).assign(note="-"),
    "named index": lambda: FRAME.set_index("id"),
    "labels": lambda: FRAME.set_index("id").rename_axis(None),
    "other dtypes": lambda: FRAME.astype({"id": "category", "x": "float32", "y": "Int64"}),
    "text": lambda: FRAME.astype(str),
    "lists": lambda: COLUMNS,
    "arrays": lambda: {name: np.array(column) for name, column in COLUMNS.items()},
    "series": lambda: dict(FRAME.items()),
    "to_dict": FRAME.to_dict,
    "records": lambda: OBJECTS,
    "named tuples": lambda: list(FRAME.itertuples(index=False)),
    "structured": lambda: FRAME.to_records(index=False, column_dtypes={"id": "S1"}),
    "decimals": lambda: COLUMNS | {"x": [Decimal(0), Decimal("200.5")]},
    "arrow": lambda: pytest.importorskip("pyarrow").table(COLUMNS),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_equals_the_file(name):
    network = Network.from_tables(TABLES[name](), TABLES[name]())
    assert plain(network) == plain(load_network({"gnbs": OBJECTS, "zones": OBJECTS}))


@pytest.mark.parametrize("make", [np.array, list, iter, pd.DataFrame])
def test_bare_positions_are_numbered(make):
    network = Network.from_tables(make([(0, 0)]), make([(100, 0)]))
    assert plain(network) == plain(load_network(document()))


@pytest.mark.parametrize("make", [pd.DataFrame, dict, lambda c: pd.DataFrame(c).to_dict("records")])
def test_a_missing_value_is_an_empty_cell(make):
    gnbs = make(COLUMNS | {"panels_deg": [[0, 120], np.nan], "height": [np.nan, 25]})
    network = Network.from_tables(gnbs, make(COLUMNS | {"vehicles": pd.array([None, 4], "Int64")}))
    assert network.panels_deg == ((0, 120), ())
    assert plain([network.gnb_z, network.vehicles]) == [[10, 25], [1, 4]]


def test_degrees_settings_and_paths_are_read_as_in_a_file():
    gnbs, zones = [{"id": 7, "lat": 49.61, "lon": 6.13}], [{"id": 1, "lat": 49.611, "lon": 6.13}]
    paths = [{"gnb": 7, "zone": 1, "gain_db": -99, "departure_deg": 90, "arrival_deg": 270}]
    radio = {"Max Beams": np.int64(2), "beamwidths_deg": np.array([5, 10])}
    network = Network.from_tables(
        pd.DataFrame(gnbs), pd.DataFrame(zones), radio=radio, paths=pd.DataFrame(paths)
    )
    file = {"gnbs": gnbs, "zones": zones, "radio": radio, "channel": {"paths": paths}}
    assert plain(network) == plain(load_network(file))
    assert network.zone_xy[0] == pytest.approx([0, 111.2], abs=0.1)


@pytest.mark.parametrize(
    "make",
    [
        lambda _: [RING],
        lambda _: np.array([RING]),
        lambda _: [np.array(RING)],
        lambda _: {"type": "FeatureCollection", "features": [house(), house(leisure="park")]},
        lambda shapely: [shapely.Polygon(RING)],
        lambda shapely: pd.DataFrame({"geometry": [shapely.Polygon(RING)]}),
    ],
)
def test_buildings(make):
    network = Network.from_tables(FRAME, buildings=make(pytest.importorskip("shapely")))
    assert plain(network.buildings.outlines()) == [RING]


def test_the_network_does_not_change_with_the_table():
    xy = np.array([[0.0, 0.0]])
    network = Network.from_tables(xy)
    xy += 1
    assert plain(network.gnb_xy) == [[0, 0]]


@pytest.mark.parametrize(
    ("zones", "message"),
    [
        (FRAME.assign(id="a"), "zones[1]: duplicate id 'a'"),
        (FRAME.assign(x=[1, np.nan]), "zones[1]: x is missing"),
        (FRAME.assign(x=[1, np.inf]), "zones[1]: x must be a finite number"),
        (FRAME.assign(vehicles=-1), "zones[0]: vehicles must not be negative"),
        (FRAME.assign(vehicles=1.5), "must be a whole number"),
        (FRAME.assign(vehicels=2), "did you mean 'vehicles'?"),
        (FRAME.drop(columns="y"), "the table has no column 'y'"),
        (COLUMNS | {"y": [1]}, "the columns differ in length"),
        ({"x": FRAME.x, "y": FRAME.y[::-1]}, "labels in different orders"),
        ({"x": {"a": 5, "b": 6}, "y": {"b": 1, "c": 2}}, "labels in different orders"),
        (np.zeros((2, 5)), "not an array of shape (2, 5)"),
        (np.ma.array([[9, 9], [8, 8]], mask=[[0, 0], [0, 1]]), "zones[1]: y is missing"),
        ({"lat": [49.6], "lon": [6.1]}, "use one kind for both"),
        (7, "must be a DataFrame"),
    ],
)
def test_faults_are_named(zones, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Network.from_tables(FRAME, zones)
