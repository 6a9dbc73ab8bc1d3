"""Methods: rules that turn one batch of values into the next batch of points."""
