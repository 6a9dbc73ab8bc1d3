"""Minimise nonsmooth functions from their values alone."""
