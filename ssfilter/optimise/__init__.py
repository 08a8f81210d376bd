"""Maximising a log-likelihood: the objective, the optimisers, and the curvature at the maximum."""
