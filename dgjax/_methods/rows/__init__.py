"""The row method on exact Jacobians.

f is a sum of terms of a smooth vector r(x). Each round minimises a model in which r is linear: by
Newton's step if all terms are smooth, and by an interior-point method if some have kinks. The usual
form certifies only what is plainly right, from numbers that it has anyway. The `careful` form is
the same code with a few static switches, and is compiled only for a problem that needs it.
"""
