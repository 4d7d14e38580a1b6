"""A `Network` checks itself, however it is made."""

import numpy as np
import pytest

from crabpgm import Beam, CrabWarning, InputError, Network, evaluate
from crabpgm.radio.settings import RadioSettings

FIELDS = {
    "gnb_ids": ("a", "b"),
    "gnb_xy": np.array([[0.0, 0], [9, 0]]),
    "zone_ids": ("v",),
    "zone_xy": np.array([[50.0, 0]]),
    "vehicles": np.array([1]),
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gnb_ids": ("a", "a")}, "gnb_ids.*'a'"),
        ({"gnb_xy": np.array([[0, 0], [np.nan, 0]])}, "gnb_xy.*'b'"),
        ({"zone_xy": np.array([[np.inf, 0]])}, "zone_xy.*'v'"),
        ({"vehicles": np.array([-1])}, "vehicles.*'v'"),
        ({"vehicles": np.array([0.5])}, "vehicles.*'v'"),
        ({"vehicles": np.array([1, 1])}, "vehicles.*shape"),
        ({"gnb_xy": np.zeros((3, 2))}, "gnb_xy.*shape"),
        ({"velocity_mps": np.zeros((2, 2))}, "velocity_mps.*shape"),
        ({"gnb_z": np.array([10, np.nan])}, "gnb_z.*'b'"),
        ({"panels_deg": ((0.0,),)}, "panels_deg"),
        ({"radio": {"max_beams": 2}}, "from_tables"),
    ],
)
def test_a_faulty_network_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        Network(**FIELDS | change)


def test_a_tilted_beam_still_unpacks_as_a_direction_and_a_width():
    direction, width = beam = Beam(30, 5, elevation_deg=-4)
    assert (direction, width, beam.elevation_deg) == (30, 5, -4)
    assert Beam(30, 5) == (30, 5)
    assert beam != Beam(30, 5)


def test_a_carrier_outside_the_standards_range_gets_a_warning():
    with pytest.warns(CrabWarning, match="hold from 0.5 to 100 GHz"):
        evaluate(Network(**FIELDS, radio=RadioSettings(carrier_ghz=140)), {})
