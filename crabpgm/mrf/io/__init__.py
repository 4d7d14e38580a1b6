"""Models in and out: files, and the bridges to networkx and pgmpy."""
