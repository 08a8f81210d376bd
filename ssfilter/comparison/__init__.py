"""Comparing engines: evaluating each at every optimum, choosing a referee, and grading."""
