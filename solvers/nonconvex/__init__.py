"""Proven global optima of quadratic and pooling problems."""
