"""The subspace method, whose cost per tick in evaluations does not grow with n."""
