"""Figures. They use matplotlib's objects and not pyplot, so they need no display."""
