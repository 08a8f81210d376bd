"""The grid engine for a state that is discrete, apart from at most one element: a hidden Markov model."""
