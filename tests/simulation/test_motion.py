"""How a trace is cut into steps, and where its vehicles are between samples."""

import itertools

import pytest

from crabpgm import CrabWarning, InputError, TooLargeError
from crabpgm.simulation.playback import Playback
from crabpgm.simulation.settings import parse_settings
from crabpgm.simulation.timeline import build_timeline
from crabpgm.simulation.trace import Trace
from tests.simulation.scenes import frame, trace_of


def timeline(times, **settings):
    return build_timeline(
        trace_of(*(frame(t, a=(0, 0)) for t in times)), parse_settings(**settings)
    )


@pytest.mark.parametrize(
    ("times", "settings", "start_s", "duration_s", "periods", "steps"),
    [
        (range(600, 610), {}, 600, 10, 10, 1000),
        (range(600, 610), {"duration_s": 10}, 600, 10, 10, 1000),
        (range(600, 610), {"duration_s": 2.505}, 600, 2.505, 3, 251),
        (range(600, 610), {"start_s": 607.5}, 607.5, 2.5, 3, 250),
        (range(600, 610), {"period_s": 0.1, "step_s": 0.03}, 600, 10, 100, 400),
        (range(600, 610), {"step_s": 5}, 600, 10, 10, 10),
        ([1.7e9 + k / 10 for k in range(30)], {}, 1.7e9, 3, 3, 300),
        ([5], {}, 5, 1, 1, 100),
        ([5], {"duration_s": 3}, 5, 3, 3, 300),
    ],
)
def test_each_sample_lasts_until_the_next(times, settings, start_s, duration_s, periods, steps):
    found = timeline(times, **settings)
    assert (found.start_s, found.periods, found.steps) == (start_s, periods, steps)
    lengths = [length for times, length in map(found.steps_of, range(periods)) for _ in times]
    assert (len(lengths), sum(lengths)) == (steps, pytest.approx(duration_s))


def test_a_duration_past_the_end_is_cut_with_a_warning():
    with pytest.warns(CrabWarning, match="the 2 s that it holds, not 60 s"):
        assert timeline([0, 1], duration_s=60).duration_s == 2


def test_nothing_past_the_duration_is_read():
    endless = Trace(lambda: (frame(t, a=(t, 0)) for t in itertools.count()))
    assert build_timeline(endless, parse_settings(duration_s=2)).steps == 200


@pytest.mark.parametrize(
    ("times", "settings", "error", "message"),
    [
        ([], {}, InputError, "no time step"),
        ([0, 2, 1], {}, InputError, "time goes from 2 to 1"),
        ([5, 6], {"start_s": 0}, InputError, "begins at 5"),
        ([5, 6], {"start_s": 7}, InputError, "ends at 7"),
        ([5], {"start_s": 7}, InputError, "ends at 6"),
        ([0, 1e9], {}, TooLargeError, "lower the duration"),
    ],
)
def test_an_impossible_stretch_is_refused(times, settings, error, message):
    with pytest.raises(error, match=message):
        timeline(times, **settings)


def test_vehicles_sampled_at_different_times_draw_a_warning():
    frames = (frame(t / 2, **{"ab"[t % 2]: (0, 0)}) for t in range(10))
    with pytest.warns(CrabWarning, match="same times"):
        build_timeline(trace_of(*frames), parse_settings())


def places(fleet):
    return dict(zip(fleet.ids, fleet.xy.tolist(), strict=True))


def test_vehicles_drive_between_samples_and_enter_and_leave_at_them():
    playback = Playback(
        iter(
            [frame(0, (0, 4), a=(0, 0), b=(5, 5)), frame(2, (1, 0), c=(7, 7), a=(20, 0)), frame(4)]
        )
    )
    assert places(playback.at(0.5)) == {"a": [5, 0], "b": [5, 7]}
    assert places(playback.at(2)) == {"a": [20, 0], "c": [7, 7]}
    assert playback.at(3).number.tolist() == [0, 2]
    assert places(playback.at(4.5)) == {}
    assert playback.ids == ("a", "b", "c")


def test_a_velocity_that_is_not_given_comes_from_the_past():
    playback = Playback(iter([frame(0, a=(0, 0)), frame(1, a=(10, 0)), frame(2, a=(10, 3))]))
    known = [playback.at(time_s).velocity_mps.tolist() for time_s in (0, 1, 1.5, 2)]
    assert known == [[[0, 0]], [[10, 0]], [[10, 0]], [[0, 3]]]
    assert places(playback.at(2.5)) == {"a": [10, 4.5]}


def test_a_teleported_vehicle_does_not_fly_across_the_map():
    playback = Playback(iter([frame(0, a=(0, 0)), frame(1, a=(900, 0))]))
    assert [places(playback.at(t))["a"] for t in (0.9, 1, 1.9)] == [[0, 0], [900, 0], [900, 0]]
