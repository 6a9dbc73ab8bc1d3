"""The variable-metric bundle method, for black boxes."""
