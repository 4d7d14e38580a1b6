"""Incremental scoring: what a change to one gNB, or to two, would add to the utility.

The planners try millions of changes, so these kernels work in single precision. A *simple* network,
which is planar with one path to a link and one server to a zone, has a shorter way to each SINR
(`one_path`) than the others (`all_paths`). All that follows from the SINR is common to both.
"""
