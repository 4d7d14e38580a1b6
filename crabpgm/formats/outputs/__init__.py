"""The files that crabpgm produces: plans, the results of simulations and sweeps, and schemas."""
