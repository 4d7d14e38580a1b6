"""This package turns a network into a plan: the interaction graph, the searches and the methods."""
