"""Exact marginals by pgmpy: the check that shares no arithmetic with our methods."""
