"""Descent on a rough f, by probes wide enough to smooth it."""
