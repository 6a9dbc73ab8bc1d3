"""The method for outer(inner(x)): "finite_max" on tangents of `outer`, which it finds itself."""
