"""Turns third-party lists of sites and vehicles into gNBs and zones."""
