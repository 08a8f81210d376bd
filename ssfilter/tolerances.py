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

#: The largest gradient of a converged fit: per standard error where that is under 1, and else per unit.
GRADIENT_TOLERANCE = 1e-3
#: The largest squared distance from a converged fit to the maximum, in standard errors.
DISTANCE_TOLERANCE = 1e-5
#: The same distance for the point at which the Hessian was measured, beyond which it is measured again.
HESSIAN_DISTANCE_TOLERANCE = 1e-4
#: A change in the log-likelihood that is too small to matter.
NEGLIGIBLE_GAIN = 1e-3
#: Two maxima whose log-likelihoods differ by less than this count as the same.
SAME_MAXIMUM = 0.01
#: BFGS stops at a gradient this small, per typical change of each coordinate.
BFGS_GRADIENT = 1e-7
#: It also stops within `GRADIENT_TOLERANCE` if its next step promises to gain less than this.
BFGS_EXPECTED_GAIN = 1e-8
#: And when its last ten steps together gained less than this.
BFGS_STALLED_GAIN = 1e-5
#: Below this gradient, BFGS stops moving a parameter that is heading for its limit.
BFGS_GRADIENT_AT_LIMIT = 1e-4
#: The pattern search stops at steps this short, in standard errors.
PATTERN_LAST_STEP = 2e-4
#: An eigenvalue this small, in a Hessian scaled to a unit diagonal, is beyond one-sided differences.
ILL_CONDITIONED = 3e-3
#: A direction is flat if its curvature stays under this, however far its differences are lengthened.
FLAT_CURVATURE = 0.05
#: A standard error this large, on a log or logit scale, says that the data do not identify the parameter.
UNIDENTIFIED_SE = 30.0
#: The most Monte Carlo error that an estimate of a converged fit may have, in standard errors.
LARGEST_ESTIMATE_NOISE = 0.25
#: A pilot's estimates are no good start for an exact engine whose log-likelihood there differs by more.
LARGEST_PILOT_ERROR = 10.0

# ---- Comparisons

#: An engine differs from the referee if its log-likelihood is further than this from the referee's,
LARGEST_LOGLIK_ERROR = 1.0
#: or if an estimate is further than this many standard errors from the referee's.
LARGEST_SHIFT = 0.5
#: The most quadrature error that a referee's log-likelihood may have.
LARGEST_REFEREE_ERROR = 0.05
#: By how much a trusted log-likelihood may exceed another, beyond four Monte Carlo errors, and not refute it.
TRUSTED_EXCESS = 0.3
#: The same for any unbiased estimate, which is this far too high with a probability under e^-5 (Markov).
IMPOSSIBLE_EXCESS = 5.0

# ---- Diagnostics

#: How near the root of the deviance must come to its target at each end of a profile interval.
PROFILE_END = 3e-4
#: A profile that changes by less than this log-likelihood over its longest step is level.
PROFILE_LEVEL = 2e-3
#: A likelihood-ratio statistic this small is 0: a fit at a limit stops short of it by about so much.
NEGLIGIBLE_RATIO = 2e-3
#: A forward pass has collapsed in a row whose effective sample size is under this.
LEAST_FILTER_ESS = 50

# ---- Stock assessments

#: The accuracy of a per-recruit reference point, in fbar.
REFERENCE_POINT_TOLERANCE = 1e-10
#: The relative accuracy of the fbar that gives a forecast's target catch.
TARGET_F_TOLERANCE = 1e-9

# ---- Classical assessments

#: Baranov's equation is solved for F when the log of the catch that it gives is this near the true one.
BARANOV_CATCH = 1e-13
#: XSA has converged when no cohort's log survivors change by more than this in an iteration.
XSA_CHANGE = 1e-9
#: SciPy's least squares stops at this relative change in the sum of squares,
LEAST_SQUARES_GAIN = 1e-14
#: at this relative length of its step,
LEAST_SQUARES_STEP = 1e-12
#: or at this gradient.
LEAST_SQUARES_GRADIENT = 1e-12
#: A least-squares fit has converged if Bates and Watts's relative offset is under this,
LARGEST_RELATIVE_OFFSET = 1e-3
#: or if a Gauss-Newton step could lower the sum of squares by less than this, as with data without noise.
NEGLIGIBLE_SUM_OF_SQUARES = 1e-16
#: A least-squares estimate is at its bound if it is nearer than this, relative to its size.
AT_BOUND = 1e-5
#: A direction is flat if its singular value is under this, in a Jacobian with columns of unit length.
FLAT_SINGULAR_VALUE = 1e-6
#: A quantity is not determined if more than this share of its gradient lies in flat directions.
FLAT_GRADIENT_SHARE = 1e-5
#: A standard error of a logarithm above this says that the data do not identify a parameter of ADAPT.
ADAPT_UNIDENTIFIED_SE = 10.0
#: ADAPT has diverged to an endless stock if the highest F at age is under this in half of the years.
NEGLIGIBLE_F = 1e-5
#: How exactly a management strategy evaluation finds the fbar that takes a catch.
FBAR_FOR_CATCH = 1e-12
