"""Incremental scoring: what a change to one gNB, or to two, would add to the utility.

The planners try millions of changes, so these kernels use a leaner model than `Scorer`: single
precision, the strongest path of each link, and one server per zone. See docs/planners.md.
"""
