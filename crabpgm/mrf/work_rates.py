"""The rough speed of each inference algorithm, in its own units of work per second.

Algorithms count their work instead of timing it, so that a seed fixes the result unless a deadline
intervenes. These rates convert a count to seconds, to decide whether a step fits the time left.
"""

ELIMINATION_ENTRIES_PER_S = 5e8
"""Exact elimination processes about this many table entries per second."""

MIN_FILL_WORK_PER_S = 2e8
"""The min-fill ordering heuristic does about this many units of its work per second."""

MINIBUCKET_WORK_PER_S = 1e8
"""Mini-bucket elimination, which works in logs, processes about this many entries per second."""

MAP_SEARCH_WORK_PER_S = 5e8
"""The algorithms of the MAP search do about this many units of their work per second."""
