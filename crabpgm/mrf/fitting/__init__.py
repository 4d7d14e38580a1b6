"""Fits the tables of a model to data, by maximum likelihood or maximum pseudo-likelihood."""
