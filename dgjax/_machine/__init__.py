"""The state machine. Everything here is pure, and runs inside a trace."""
