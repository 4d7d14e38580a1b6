"""Reads tables from any container, finds their columns, and converts their cells."""
