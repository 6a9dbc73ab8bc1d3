"""One batch at a time, inside a training loop."""
