"""One protocol for the phases of a run, the loop that drives any of them, and the table of them."""
