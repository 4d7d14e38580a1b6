"""One file for each planning method."""
