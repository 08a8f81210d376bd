"""Numerical integration over a scalar state."""
