"""The channel models. Each turns a network into `Links`."""
