"""From a network to a plan: the interaction graph, candidates, χ and the methods."""
