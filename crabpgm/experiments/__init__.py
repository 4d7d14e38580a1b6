"""Sweeps: grids of simulations that run serially or on Dask, with confidence intervals."""
