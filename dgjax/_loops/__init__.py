"""Host code: the loops that run the machine, and what watches a run."""
