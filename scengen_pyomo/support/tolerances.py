"""The numerical tolerances, one to a line, each with its reason.

A tolerance says when two numbers count as equal. Settings that only tune a search, such as a step
size or a budget, stay beside that search.
"""

# Models and solvers. HiGHS keeps constraints to 1e-7 and integers to 1e-6.

# First-stage values come from solvers, so they may miss a bound or an integer by this much.
DECISION_TOLERANCE = 1e-6
# Large values have fewer decimals, so a tolerance is multiplied by 1 + this times the value.
SIZE_ALLOWANCE = 1e-3
# What HiGHS lets a constraint be broken by.
SOLVER_FEASIBILITY = 1e-7
# The least that it can be asked for. A bound this near to an integer also counts as that integer.
STRICT_FEASIBILITY = 1e-9
# How far a constraint may be broken once the integers are rounded.
ROUNDING_TOLERANCE = 1e-6
# The same for a point that another solver hands back at a limit, which may be no solution at all.
LIMIT_FEASIBILITY = 1e-3
# CBC prints a solution with eight digits, and a solver's log has a bound with six.
PRINTED_SOLUTION = 1e-7
PRINTED_BOUND = 1e-5
# A scaled value below this is a rounding error of the solver's.
ZERO_TOLERANCE = 1e-10
# A number of the model below this is what is left of a difference that should be 0.
CANCELLATION_TOLERANCE = 1e-14
# A cut's coefficient below this share of the largest is dropped.
SLOPE_TOLERANCE = 1e-12
# Objective values are equal within this share of their size.
OBJECTIVE_TOLERANCE = 1e-9
# The relative gap of a solve that is meant to be exact.
EXACT_GAP = 1e-9
# Probabilities are equal within this.
PROBABILITY_TOLERANCE = 1e-12
# A Hessian scaled to a diagonal of 1 is convex if no eigenvalue is below minus this.
CONVEXITY_TOLERANCE = 1e-9
# Two solvers, or a solver and a closed form, agree within this share of the objective's terms.
AGREEMENT_TOLERANCE = 1e-6
# A solver's value is exact to this share of the largest one. A large penalty multiplies the error.
VALUE_PRECISION = 1e-13
# The audit lets our point break a constraint by this, times 1 plus the size of its terms.
AUDIT_FEASIBILITY = 1e-5
# A point that is to prove ours wrong must keep each constraint within this share of its terms.
COUNTEREXAMPLE_FEASIBILITY = 1e-11

# Our simplex method. Its arrays are scaled, and what it cannot prove within these goes to HiGHS.

# A basic variable may pass its bound by this. It is 100 times stricter than HiGHS.
PRIMAL_FEASIBILITY = 1e-9
# The final check adds up each constraint afresh, so it allows ten times as much.
PROVEN_FEASIBILITY = 1e-8
# A reduced cost below this share of the largest cost, or of its own terms, counts as 0.
DUAL_FEASIBILITY = 1e-12
# An entry of a factor or pivot row below this is rounding error. So is such a share of a dual.
DROP_TOLERANCE = 1e-13
# Dividing by a smaller pivot would lose too many digits.
PIVOT_TOLERANCE = 1e-9
# A bound flip must leave this share of the infeasibility, or the variable enters the basis.
FLIP_TOLERANCE = 1e-9
# An optimum is proven if the duality gap is within this share of the cost's terms, and also
# within OBJECTIVE_TOLERANCE. Branch and bound prunes within the same share.
DUALITY_GAP = 1e-10
# Farkas's certificate must show this much for each unit of its multipliers. HiGHS judges the rest.
FARKAS_TOLERANCE = 1e-6
# A variable this near to an integer needs no branch, if its coefficients are small.
INTEGRALITY_TOLERANCE = 1e-9
# An LP's value may pass an integer by this, before it is rounded up to bound an integer optimum.
INTEGER_OBJECTIVE_TOLERANCE = 1e-6

# Tracing and model files.

# A trace does a real build's arithmetic, but may add in another order.
TRACE_RELATIVE_TOLERANCE = 1e-11
# What that leaves of terms which cancel.
TRACE_ABSOLUTE_TOLERANCE = 1e-13
# A learned formula may miss by this share of its number's spread, which is rounding and no more.
AFFINE_TOLERANCE = 1e-9
# A constraint's coefficient in an MPS file is dropped up to this, the least that HiGHS can keep.
SMALLEST_MPS_COEFFICIENT = 1e-12
# An SMPS file's probabilities are scaled to sum to 1. From this error on, a notice says so.
SMPS_PROBABILITY_ROUNDING = 1e-6
# Many probabilities of few digits each can miss 1 by this much. A larger error is refused.
SMPS_PROBABILITY_ERROR = 0.02
# mpi-sppy takes probabilities whose sum misses 1 by this much.
MPISPPY_PROBABILITY_ROUNDING = 1e-5
# A root this near to an integer is that integer: 1000 ** (1 / 3) comes out below 10.
ROOT_ROUNDING = 1e-9

# Tables.

# A difference or a spread below this share of the numbers' size is what cancellation leaves of 0.
CANCELLATION = 1e-12
# The rounding error of a sum over columns, as a share of its terms.
SUM_ROUNDING = 1e-13
# The rounding error of a weighted mean, as a share of the largest value.
MEAN_ROUNDING = 1e-14
# Values are the same if they differ by less than this share of their column's step or spread.
SAME_VALUE = 1e-9
# Added to the spread of standardised numbers, so that a constant column divides safely.
LEAST_SPREAD = 1e-9
# The same for a variance or another sum of squares. A smaller one counts as 0.
LEAST_VARIANCE = 1e-12
# Added to a divisor of any size, where 0 over 0 should be 0.
TINY_DIVISOR = 1e-300
# Probabilities, or counts of scenarios made from them, are the same if they differ by less.
SAME_PROBABILITY = 1e-9
# A column is taken for probabilities if its sum is this close to 1.
PROBABILITY_SUM = 1e-6
# Probabilities typed with a few digits, such as three times 0.333, are taken as meant.
TYPED_PROBABILITY_SUM = 1.5e-3
# A row is a total if it is within this share of the sum of the rows above it.
TOTAL_ROW = 1e-6
# A factor of an equation is taken for a round number if it is within this share of one.
ROUND_FACTOR = 1e-3
# An eigenvalue of a correlation matrix may be this far below 0 through rounding.
NEGATIVE_EIGENVALUE = 1e-8
# A step of a distribution function this close to a level of the copula's grid lies on that level.
ON_GRID_LEVEL = 1e-8
# Ranks whose costs differ by less are tied, so that rounding does not choose between them.
TIED_RANK_COST = 1e-7
# An exchange of rows must lower the loss by this share, so that rounding cannot make it cycle.
LEAST_IMPROVEMENT = 1e-6
# A row with less than this share of the heaviest row's weight is left out of a tree's node.
NEGLIGIBLE_WEIGHT = 1e-6
# Added to the diagonal of a normalised Gram matrix, so that its Cholesky factor exists.
CHOLESKY_JITTER = 1e-11
# A float holds every whole number up to this size.
LARGEST_EXACT_INTEGER = 2**53
# Sums of probabilities that differ by less are the same step of a distribution function.
STEP_TOLERANCE = 1e-10
# The probability that is cut from each end of a distribution with no bounds.
NEGLIGIBLE_TAIL = 1e-12
# What the other columns may leave of a column, in its standard deviations, in an exact equation.
EXACT_IDENTITY = 1e-11
# The same for an equation that rounded cells blur.
NEAR_IDENTITY = 3e-4
# The same in a forecast, whose columns are moved apart by far more than that.
APPROXIMATE_IDENTITY = 1e-3
# The worst row may miss an identity by this many times those tolerances.
WORST_ROW_FACTOR = 10
# Columns that each keep this share of their variance are independent even in single precision.
CLEAR_INDEPENDENCE = 1e-4
# A column is solved for only if its term is at least this share of the equation's largest.
LEAST_PIVOT_SHARE = 1e-6
# Columns whose random projections differ by less, in radians, are tested for being proportional.
SAME_ANGLE = 1e-8
