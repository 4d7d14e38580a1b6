"""A tracer's arrays become paths. `test_tracer` checks the same conventions on Sionna RT itself."""

from types import SimpleNamespace

import numpy as np
import pytest

from crabpgm import (
    CrabWarning,
    InputError,
    Network,
    evaluate,
    with_deepmimo_paths,
    with_sionna_paths,
)

NAN = float("nan")
NETWORK = Network.from_tables([[0, 0]], [[50, 0], [0, 80]], radio={"carrier_ghz": 28})


def deepmimo(**changes):
    arrays = {"power": [-95, -100], "phase": [30, -60], "aod_az": [0, -270], "aoa_az": [180, -90]}
    arrays |= {"aod_el": [100, 96], "aoa_el": [80, 84]}
    return {name: [[value, NAN] for value in values] for name, values in arrays.items()} | changes


def test_deepmimo_angles_are_from_the_zenith_and_padding_is_dropped():
    traced = with_deepmimo_paths(NETWORK, [SimpleNamespace(**deepmimo())])
    assert np.column_stack(traced.paths).tolist() == [
        [0, 0, -95, 30, 0, 180, -10, 10],
        [0, 1, -100, -60, 90, 270, -6, 6],
    ]
    assert (traced.channel.model, traced.channel.coherent) == ("paths", False)
    assert evaluate(traced, {traced.gnb_ids[0]: [(90, 5)]}).coverage == 0.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"phase": None}, "phase is missing"),
        ({"aoa_az": [[0, NAN]]}, r"aoa_az has shape \(1, 2\)"),
        ({"aod_az": [[0, NAN], [NAN, NAN]]}, "aod_az, row 1: has no value"),
        ({"aod_el": [[-10, NAN], [-6, NAN]]}, "aod_el, row 0: must be 0 to 180"),
        ({"tx_pos": [[0, 0, 10]], "rx_pos": [[0, 80, 1], [50, 0, 1]]}, "in the network's order"),
    ],
)
def test_faulty_deepmimo_arrays_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        with_deepmimo_paths(NETWORK, [deepmimo(**changes)])


def test_a_deepmimo_scenario_at_another_carrier_gets_a_warning(recwarn):
    with_deepmimo_paths(NETWORK, [deepmimo(rt_params={"frequency": 28e9})])
    assert not recwarn
    with pytest.warns(CrabWarning, match=r"traced at 3\.5 GHz; radio.carrier_ghz is 28"):
        with_deepmimo_paths(NETWORK, [deepmimo(rt_params={"frequency": 3.5e9})])


def test_sionnas_delay_goes_into_the_phase():
    one = np.ones((2, 1, 1))
    delay_s = np.array([0.25 / 28e9, -1]).reshape(2, 1, 1)
    angles = {"phi_t": one, "phi_r": -one, "theta_t": 2 * one, "theta_r": one}
    paths = with_sionna_paths(
        NETWORK, SimpleNamespace(a=(one, 0 * one), tau=delay_s, **angles)
    ).paths
    assert np.column_stack(paths)[:, 2:].ravel() == pytest.approx(
        [0, -90, 57.296, 302.704, -24.592, 32.704], abs=1e-3
    )
    with pytest.raises(InputError, match="1 transmitters to 2 receivers"):
        with_sionna_paths(
            Network.from_tables([[0, 0]], [[5, 0]]),
            SimpleNamespace(a=(one, one), tau=one, **angles),
        )


def test_a_reflection_that_sionna_repeats_is_taken_once():
    one = np.ones((2, 1, 3))
    angles = {"phi_t": one * [0, -3e-4, 0.1], "phi_r": one, "theta_t": one, "theta_r": one}
    traced = with_sionna_paths(NETWORK, SimpleNamespace(a=(one, one), tau=1e-7 * one, **angles))
    assert traced.paths.zone.tolist() == [0, 0, 1, 1]
    assert np.radians(traced.paths.departure_deg) == pytest.approx([0, 0.1, 0, 0.1])
