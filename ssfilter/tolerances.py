"""The numerical tolerances: when a search has converged, and when an error is too large to trust.

A parameter's *working scale* is the one on which it is estimated: the log of a positive parameter, the logit
of one between two limits, and otherwise its own. Limits on sizes are in `limits`.
"""

# ---- Distributions

#: How far rounding may move a mixture's weights from a sum of 1, a covariance matrix from symmetry, or a
#: correlation matrix's diagonal from 1.
ARGUMENT_ROUNDING = 1e-9
#: The two halves of a covariance matrix may give correlations that differ by this much.
ASYMMETRY = 1e-6
#: The relative error that rounding may leave in a stationary covariance.
STATIONARY_ROUNDING = 1e-7
#: How far from 1 the sum of a parameter's given probabilities may be. They are then scaled to sum to 1.
TYPED_PROBABILITIES = 1e-4
#: A pivot of a covariance matrix that is at most this share of its diagonal entry is rounding error.
SMALLEST_COVARIANCE_PIVOT = 1e-13

# ---- Engines: searches for the states, and quadrature

#: A quadrature error in the log-likelihood that gets a warning.
NOTABLE_QUADRATURE_ERROR = 1e-4

#: The search for the most probable states has converged when the squared Newton decrement is below this.
MODE_DECREMENT = 1e-19
#: It has also converged below this, if the decrement has stopped falling: only rounding is then left.
MODE_STALLED_DECREMENT = 1e-10
#: With mapped elements, the decrement one step earlier must be below this, so that the multipliers are right.
MODE_MULTIPLIER_DECREMENT = 1e-9
#: Below this decrement the gain from a step is lost in rounding, so the step is taken without a line search.
MODE_SAFE_DECREMENT = 1e-7
#: Below this decrement, a path at which the Hessian is not positive definite is a saddle or a flat ridge.
MODE_SADDLE_DECREMENT = 1e-12
#: It is so below this too, if the decrement only creeps down.
MODE_CREEPING_DECREMENT = 1e-6
#: A Cholesky pivot of the path's Hessian that is below this share of its diagonal entry is mostly rounding.
SMALLEST_HESSIAN_PIVOT = 1e-12

#: The iterated Kalman filter has converged when its step, in conditional standard deviations, is this short.
ITERATED_KALMAN_STEP = 1e-10
#: The unscented filter takes a conditional variance that is below this share of the marginal one as zero.
SMALLEST_UNSCENTED_PIVOT = 1e-13
#: Its points differ by at least this share of an element's size, if they differ at all.
SMALLEST_SIGMA_OFFSET = 1e-8
#: A diffuse state is determined if each element keeps this share of its information when the rest are
#: unknown.
SMALLEST_DIFFUSE_EIGENVALUE = 1e-12
#: A Kalman filter moves its guess of a diffuse state, and runs again, if the guess is this many squared
#: standard errors off. Taking so large a misfit out of the likelihood would lose digits.
FAR_DIFFUSE_GUESS = 1e6
#: It splits a proper first state that makes an observation's variance this many times its least,
WIDE_PRIOR = 1e5
#: and warns of rounding if it could not, and the ratio is this.
TOO_WIDE_PRIOR = 1e12

#: The chance, to aim for, that two draws of a state given its neighbour's fall on the same point of the grid.
#: This one makes the spacing 0.7 conditional standard deviations.
GRID_OVERLAP = 0.2
#: That chance may exceed its aim by this factor.
GRID_OVERLAP_SLACK = 1.27
#: The grid is fine enough when refining it changes the log-likelihood by less than this.
GRID_REFINEMENT_CHANGE = 1e-7
#: It is also fine enough below this, if the changes shrink slowly, as they do where a density has a kink.
GRID_KINK_CHANGE = 0.1 * NOTABLE_QUADRATURE_ERROR
#: Beside discrete elements, a lattice is fine enough if halving its points changes the log-likelihood less.
GRID_COARSER_CHANGE = 2e-3
#: In a forward pass over discrete states, a predicted probability above this must not be at the edge.
GRID_PREDICTED_TAIL = 1e-7
#: The grid is wide enough when no point at an edge has more probability than this.
GRID_EDGE_MASS = 2e-10
#: If heavy tails make that too costly, the allowance grows a hundredfold at a time until it exceeds this.
GRID_RELAXED_EDGE_MASS = 1e-7
#: What each step adds to the grid's stated error, for rounding.
GRID_ROUNDING_PER_STEP = 1e-13

#: The nodes for a population's effect fit if its posterior mean is within this many scales of their centre,
EFFECT_CENTRE_SHIFT = 0.3
#: and if its posterior standard deviation, divided by their scale, is in this range.
EFFECT_SCALE_RATIOS = (0.85, 1.15)
#: An engine's failure at one node is harmless if neither neighbour has more of the integral than this.
NEGLIGIBLE_NODE_SHARE = 1e-4
#: A sampler's doubts at one node count only if the node has more of the integral than this.
DOUBTED_NODE_SHARE = 0.01
#: An error in the log-likelihood, from the integrals over the populations' effects, that gets a warning.
NOTABLE_EFFECT_ERROR = 0.01

# ---- Engines: the search for several modes

#: A descent from a random start may stop at this squared Newton decrement.
MODE_SEARCH_DECREMENT = 1e-9
#: Two descents found the same mode if its log-likelihood and its states, in sds, differ by less than this.
SAME_MODE = 0.01
#: A mode is dropped if Laplace's log-likelihood around it is this far below the best one's,
NEGLIGIBLE_MODE = 12.0
#: and is counted in what users are told if it is within this.
NOTABLE_MODE = 4.6
#: Two differences between modes are the same if they lie within this many standard deviations.
SAME_LINK_DISTANCE = 1.5
#: A mode within this many standard deviations of another is covered by the other's Gaussian.
DISTINCT_MODE_DISTANCE = 3.0
#: One that is further than this is beyond the reach of any Gaussian around the other, and of ordinary moves.
FAR_MODE_DISTANCE = 15.0
#: Two searches go on until neither has missed more of the log-likelihood than this,
AGREEING_SEARCHES = 0.05
#: and are in doubt if one has missed more than this when their work is spent.
DISAGREEING_SEARCHES = 0.3
#: They are also in doubt if a descent that found no mode reached a log density this far above every mode's.
UNRESOLVED_DENSITY = 5.0
#: A ridge joins paths whose log densities are within this of each other, and of the best mode's.
RIDGE_DEPTH = 2.0
#: It is curved if the log density midway between two of them is lower by more than this. Under a normal law
#: the drop is at most a quarter of the depth. At 4, samplers on an arc of a ring were already 0.1 too low.
RIDGE_BARRIER = 2.5

# ---- Engines: samplers

#: The Monte Carlo standard error of the log-likelihood that a sampler aims for, unless it is given another.
DEFAULT_PRECISION = 0.05

#: A sampler's estimate is in doubt from this Monte Carlo standard error up.
LARGEST_SE = 0.25
#: Likewise for the standard deviation of its replicates' log-likelihoods. Above twice this it is worthless.
LARGEST_REPLICATE_SD = 1.0
#: From this Pareto shape of the weights' tail up, no practical sample gives their mean.
LARGEST_PARETO_SHAPE = 0.7
#: With heavy tails, the guided filter is in doubt if it adds more than this to Laplace's log-likelihood.
LARGEST_HEAVY_TAILED_CORRECTION = 1.0
#: Particles or chains have collapsed when their effective sample size is below this.
COLLAPSED_ESS = 10
#: Smoothed states get a warning if the paths of all replicates descend from fewer first particles than this.
FEWEST_FIRST_ANCESTORS = 200

#: Annealed sampling is in doubt if the effective share of its chains is below this.
ANNEALING_COLLAPSED_SHARE = 0.1
#: Its weights' Pareto shape is ignored if the effective share of its chains is at least this.
ANNEALING_EVEN_SHARE = 0.8
#: It is in doubt if chains run backwards show that it misses more than this share of the likelihood.
ANNEALING_MISSED_SHARE = 0.03
#: The variance of its log weights to aim for, if moves mixed perfectly. It is small whatever the precision,
#: because chains that reach a second mode too rarely leave an error that no standard error shows.
ANNEALING_LOG_WEIGHT_VARIANCE = 0.06

#: Bridge sampling has failed if the paths on two neighbouring rungs overlap by less than this.
LEAST_BRIDGE_OVERLAP = 0.01
#: Two sets of its chains disagree if their log-likelihoods differ by more than chance, and more than this.
CHAINS_DISAGREEMENT = 0.05
#: Its chains are stuck if more than this share of a quantity's variance lies between them.
STUCK_CHAINS_SHARE = 0.6
#: For a state it is lower, since moves within a mode add to the variance within the chains.
STUCK_STATE_SHARE = 0.5
#: A sampler around one mode is in doubt if other modes add more than this to the log-likelihood.
UNSAMPLED_MODES = 0.03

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
#: A line search gives up when its gain would be under this share of the log-likelihood, and lost in rounding.
LINE_SEARCH_ROUNDING = 1e-14
#: BFGS updates its Hessian only if a step takes away more than this share of the slope.
BFGS_LEAST_CURVATURE = 1e-10
#: With more parameters than this, BFGS is slow to learn each one's scale, and one at a limit is usual.
MANY_PARAMETERS = 25
#: Newton's steps finish a search only from within this squared distance of the maximum, in standard errors,
NEWTON_REACH = 1e-3
#: and they stop within this one.
NEWTON_DECREMENT = 1e-16
#: Such a step is kept even if the log-likelihood falls by this much, which may be rounding.
NEWTON_ALLOWED_LOSS = 1e-6
#: A search is not restarted again after a restart that gained less than this.
LEAST_RESTART_GAIN = 1e-9
#: Far out along a flat direction, a log-likelihood that has changed by less than this is level for good.
LEVEL_FAR_OUT = 1e-7
#: The end of a search may be a saddle if its Hessian, scaled to a unit diagonal, has a lower eigenvalue.
SADDLE_CURVATURE = -1e-4
#: A flat direction that adds no more than this to a quantity's variance does not change the quantity.
NEGLIGIBLE_VARIANCE = 1e-20
#: The pattern search stops at steps this short, in standard errors.
PATTERN_LAST_STEP = 2e-4
#: An eigenvalue this small, in a Hessian scaled to a unit diagonal, is beyond one-sided differences.
ILL_CONDITIONED = 3e-3
#: A direction is flat if its curvature stays under this, however far its differences are lengthened.
FLAT_CURVATURE = 0.05
#: A standard error this large, on a log or logit scale, says that the data do not identify the parameter.
UNIDENTIFIED_SE = 30.0
#: Beyond this logit, a value shares its first six digits with its limit, unless that is 0.
ROUNDED_LOGIT = 14.0
#: A parameter between two limits is at one only if its logit is beyond this, on that side.
NEAREST_LOGIT = 2.0
#: One that is level only while others are at their limits changes the log-likelihood by more once they leave.
MASKED_EFFECT = 0.05
#: The most Monte Carlo error that an estimate of a converged fit may have, in standard errors.
LARGEST_ESTIMATE_NOISE = 0.25
#: A fit by differences warns if a standard error's own Monte Carlo error is a larger share of it than this.
LARGEST_STANDARD_ERROR_NOISE = 0.15
#: A pilot's estimates are no good start for an exact engine whose log-likelihood there differs by more.
LARGEST_PILOT_ERROR = 10.0
#: A maximum within this of the highest log-likelihood is a rival to it, and gets a warning.
RIVAL_MAXIMUM = 3.0
#: One that is further below than this is not listed.
LISTED_MAXIMUM = 10.0
#: Ends of searches are the same maximum if they are within this many standard errors, and about as high.
SAME_ESTIMATES = 0.3
#: The log-likelihood that is given up, in turn, to move parameters off their limits until a sampler works.
LIMIT_STEP_LOSSES = (0.05, 0.2, 0.5)
#: A diffuse state is not confined if the data's log density changes by less than this, far out,
LEVEL_DENSITY = 0.05
#: and there lies less than this below its value at the estimated states.
NEGLIGIBLE_PLATEAU = 15.0

# ---- Comparisons

#: An engine differs from the referee if its log-likelihood is further than this from the referee's,
LARGEST_LOGLIK_ERROR = 1.0
#: or if an estimate is further than this many standard errors from the referee's.
LARGEST_SHIFT = 0.5
#: A derived quantity may lie up to this much further off, if its curvature puts the value at the referee's
#: mean states that far from its mean.
LARGEST_CURVATURE_SHIFT = 0.25
#: A grade is settled, however near its limit, once its Monte Carlo error is this small;
NEGLIGIBLE_GRADE_ERROR = 0.03
#: or this small, for a derived quantity, whose largest shift is the worst of many rows.
NEGLIGIBLE_PATH_ERROR = 0.15
#: The least Monte Carlo error, in standard errors, that a sampler's derived quantities are taken to have.
LEAST_PATH_NOISE = 0.05
#: The Monte Carlo error to aim for in a comparison's other values than those that a user will go on with.
ROUGH_PRECISION = 0.12
#: Two exact engines agree if their log-likelihoods are within this, beyond three Monte Carlo errors.
AGREEING_ENGINES = 0.1
#: The most quadrature error that a referee's log-likelihood may have.
LARGEST_REFEREE_ERROR = 0.05
#: By how much a trusted log-likelihood may exceed another, beyond four Monte Carlo errors, and not refute it.
TRUSTED_EXCESS = 0.3
#: The same for any unbiased estimate, which is this far too high with a probability under e^-5 (Markov).
IMPOSSIBLE_EXCESS = 5.0

# ---- Posteriors

#: With fewer effective draws or a larger R-hat, the chains get a warning (Vehtari and others 2021).
FEWEST_EFFECTIVE_DRAWS, LARGEST_R_HAT = 400, 1.01
#: Beyond these they have not converged.
FEWEST_USABLE_DRAWS, LARGEST_USABLE_R_HAT = 100, 1.05
#: The share of the trajectories that may diverge without a warning.
NOTABLE_DIVERGENCES = 0.005
#: The squared Newton decrement at which the search for the states may stop, for draws that are corrected.
CORRECTED_MODE_DECREMENT = 1e-3
#: A correction fails if a smaller share of its weights is effective.
LEAST_EFFECTIVE_SHARE = 0.1
#: It fails too if their tail is heavy, and may hold more than this share of their mean.
LARGEST_UNSEEN_WEIGHT = 0.03
#: It also fails if the bootstrap filter finds this much more log-likelihood, beyond their errors.
LARGEST_CORRECTION_ERROR = 0.3
#: And if the parameters at which the approximation breaks down hold this share of the posterior.
NOTABLE_LOST_SHARE = 0.01
#: The sd of one run's log-likelihood at which a particle filter's chain is doubted, and is not even begun.
LARGEST_CHAIN_NOISE, HOPELESS_CHAIN_NOISE = 2.0, 4.0
#: Such a chain begins at the approximation's mode if their log-likelihoods there differ by less than this.
CONFIRMED_MODE = 4.0

# ---- Diagnostics

#: How near the root of the deviance must come to its target at each end of a profile interval.
PROFILE_END = 3e-4
#: A profile that changes by less than this log-likelihood over its longest step is level.
PROFILE_LEVEL = 2e-3
#: A likelihood-ratio statistic this small is 0: a fit at a limit stops short of it by about so much.
NEGLIGIBLE_RATIO = 2e-3
#: The data say something of a diffuse element if they take this share from the variance of a prior on it.
SMALLEST_NARROWING = 1e-7
#: Some of the data do not confine it if its standard deviation is this many times what all of them give.
RUNAWAY_SDS = 1e6
#: A forward pass has collapsed in a row whose effective sample size is under this.
LEAST_FILTER_ESS = 50
#: A grid that takes rows as they arrive goes further back if a row leads so much probability through its
#: edges.
GRID_CUT_OFF = 1e-7
#: An angle beyond this is more than a turn, even if that was rounded up.
LARGEST_ANGLE = 6.3

# ---- Stock assessments

#: The accuracy of a reference point in equilibrium, in fbar.
REFERENCE_POINT_TOLERANCE = 1e-10
#: The relative accuracy of the fbar that meets a forecast's target.
TARGET_F_TOLERANCE = 1e-9
#: A forecast says that it missed a target if it is off by more than this share.
MISSED_TARGET = 1e-3
#: Landed weights disagree with the catch weights if they are off by over this share, which rounding is not.
WEIGHT_MISMATCH = 0.02
#: A weight that a user gives looks to be in another unit if it is this factor away from the stock's own.
OTHER_UNIT = 10.0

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
