"""This package holds the local search that the planning methods share.

`metropolis` changes one beam at a time, `annealing` sets the temperatures and the time budget, and
`fusion` combines two plans by max-product. All three evaluate moves with `planning.incremental`.
"""
