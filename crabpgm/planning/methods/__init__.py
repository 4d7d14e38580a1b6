"""Each module of this package defines the planning method of the same name."""
