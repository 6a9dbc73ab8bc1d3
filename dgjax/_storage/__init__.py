"""Snapshots of a run, and the checkpoint file."""
