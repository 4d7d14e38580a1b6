"""Exact marginals by pgmpy, as an independent check that shares no arithmetic with our methods."""
