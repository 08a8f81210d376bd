"""Fitting a model with one engine, its likelihood, simulating from it, and `FittedModel`."""
