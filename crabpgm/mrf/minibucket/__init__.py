"""Approximate inference with proved bounds, for models where exact elimination does not fit."""
