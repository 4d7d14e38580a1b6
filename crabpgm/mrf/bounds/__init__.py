"""Estimates and true bounds where exact elimination does not fit."""
