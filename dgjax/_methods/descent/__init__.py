"""Descent on given gradients in O(n) memory."""
