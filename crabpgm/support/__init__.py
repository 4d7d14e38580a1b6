"""Plumbing that every layer shares: compilation, threads, memory checks and file access."""
