"""Every tolerance of solving and checking, with its reason.

Each is a share of something, so that no choice of units matters. A *typical quantity* is `Problem.extent`, and a
*stake* is that quantity in money. Solvers aim well inside what a plan promises, to leave room for rounding.
"""

# What a plan promises.
FEASIBILITY = 1e-6  # of a limit, by which a plan may pass it: a cent in 10,000
ZERO_LIMIT = 1e-9  # of a limit's terms, for a limit of zero: the best that solvers hold a row to
OPTIMALITY = 1e-6  # of a row's own stake, that an optimal plan in fractions may forgo
LEAST_GAP = 1e-8  # solvers' own tolerances leave this much, so a smaller `mip_gap` cannot be proved
LEAST_YARDSTICK = 1e-3  # of all stakes; a gap is relative to this where profit is nearer to zero

# Floating point.
ROUNDING = 1e-13  # of the terms of a sum: a few hundred last digits
SNAP = 1e-7  # of a typical quantity; an interior point stops this far from a bound, and is moved onto it
LEAST_EXTENT = 1e-6  # of a row's demand; in finer units, its shortage would lose the digits that tell plans apart

# General solvers.
SOLVER_NOISE = 1e-9  # of a program's scale: the tolerance that solvers are given, on rows and on reduced costs
DROPPED_ENTRY = 1e-9  # HiGHS takes a matrix entry up to this for zero
ROUGH = 1e-4  # of a typical quantity; what a solver at its default tolerances may leave on a shortage
TANGENT_ERROR = 1e-10  # of a typical quantity; the error grows as a square, so levels are then good to 1e-5
MOST_PACKS = 50_000  # in a level, for a solver's bound to count; HiGHS has given false ones from twice as many
ROW_GAP = 1e-8  # of a row's stake; iterative refinement aims a hundred times inside OPTIMALITY

# The native solver.
LEVEL_PRECISION = 1e-12  # of a typical quantity; it makes a response's error vanish beside PRICING_GAP
PRICING_GAP = 1e-10  # of an item's stake; prices are then good to about five digits
LIMIT_EXCESS = 1e-10  # of the stakes that a limit covers, by which a mix of responses may pass it
PROMISE_LEEWAY = 1e-9  # of a typical quantity, by which a response may pass a promise; quantiles are no finer
ON_A_LOT = 1e-10  # of a typical quantity; a level that is this near a whole order is that order
