"""Replicated work: simulation studies, the bootstrap and influence, on one runner."""
