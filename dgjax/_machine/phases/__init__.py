"""The phases of a black box. Each has a pure `init` and `step` over a state of its own."""
