"""Tensor helpers that know nothing of least squares."""
