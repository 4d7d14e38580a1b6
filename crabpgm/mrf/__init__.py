"""The toolkit for discrete Markov random fields: models, inference and model files.

Nothing in this package knows about radio.
"""
