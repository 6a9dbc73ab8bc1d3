"""The compiled loop, the host loop, and what evaluates an objective for them."""
