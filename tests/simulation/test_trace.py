import pickle

import numpy as np

from crabpgm.simulation.trace import Frame, Trace


def test_a_trace_from_a_generator_can_be_read_again_and_pickled():
    trace = Trace.from_frames(Frame(time, ("a",), np.full((1, 2), time)) for time in range(3))
    for copy in (trace, trace, pickle.loads(pickle.dumps(trace))):
        assert [(frame.time_s, frame.xy[0, 0]) for frame in copy] == [(0, 0), (1, 1), (2, 2)]


def test_passes_are_independent():
    trace = Trace.from_frames(Frame(time, (), np.zeros((0, 2))) for time in range(3))
    ahead = iter(trace)
    next(ahead)
    assert (next(iter(trace)).time_s, next(ahead).time_s) == (0, 1)
