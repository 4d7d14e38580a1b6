"""Readers and writers of every file that the radio half of crabpgm handles.

`tables/` reads rows from any container, `sites/` and `trace/` interpret them as site lists and
vehicle traces, and `gis/` and `sumo/` read maps. `network/` assembles their results into a
`Network`, and `outputs/` writes what crabpgm produces.
"""
