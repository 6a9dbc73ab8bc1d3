"""The state machine and the loops that run it."""
