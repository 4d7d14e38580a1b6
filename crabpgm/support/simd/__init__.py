"""Short vectors as single values, for use inside kernels."""
