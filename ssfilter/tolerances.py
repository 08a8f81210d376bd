"""The numerical tolerances: when a search has converged, and when an error is too large to trust.

A parameter's *working scale* is the one on which it is estimated: the log of a positive parameter, the logit
of one between two limits, and otherwise its own. Limits on sizes are in `limits`.
"""

# ---- Engines: searches for the states, and quadrature

#: A quadrature error in the log-likelihood that gets a warning.
NOTABLE_QUADRATURE_ERROR = 1e-4

# ---- Engines: samplers

#: The Monte Carlo standard error of the log-likelihood that a sampler aims for, unless it is given another.
DEFAULT_PRECISION = 0.05

# ---- Optimisers

# ---- Comparisons

# ---- Diagnostics

# ---- Classical assessments
