"""Readers of map files, map projections, and the rules that turn map features into buildings.

Every format is read into a `Layer`. Site lists take its points, and buildings its polygons.
"""
