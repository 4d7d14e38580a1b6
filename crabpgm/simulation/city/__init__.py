"""A generator of synthetic cities: a street grid, its buildings and gNBs, and its traffic."""
