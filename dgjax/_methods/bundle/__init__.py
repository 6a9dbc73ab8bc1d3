"""The variable-metric bundle method, for black boxes and for visible pieces."""
