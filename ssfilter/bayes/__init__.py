"""Posteriors: Markov chains over the parameters, their correction to the exact likelihood, and the result."""
