"""Reads and writes traces: SUMO's floating car data, GPS logs, and tables of timed positions."""

from crabpgm.formats.trace.loading import is_trace, load_trace
from crabpgm.formats.trace.saving import check_trace_output, save_trace
from crabpgm.formats.trace.snapshots import time_in, zones_at

__all__ = ["check_trace_output", "is_trace", "load_trace", "save_trace", "time_in", "zones_at"]
