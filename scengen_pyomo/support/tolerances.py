"""The numerical tolerances, one to a line, each with its reason.

A tolerance says when two numbers count as equal. Settings that only tune a search, such as a step
size or a budget, stay beside that search.
"""

# Models and solvers. HiGHS keeps constraints to 1e-7 and integers to 1e-6.

# First-stage values come from solvers, so they may miss a bound or an integer by this much.
DECISION_TOLERANCE = 1e-6

# Our simplex method.

# Tracing and model files.

# A trace does a real build's arithmetic, but may add in another order.
TRACE_RELATIVE_TOLERANCE = 1e-11
# What that leaves of terms which cancel.
TRACE_ABSOLUTE_TOLERANCE = 1e-13

# Tables.

# A difference or a spread below this share of the numbers' size is what cancellation leaves of 0.
CANCELLATION = 1e-12
# The rounding error of a sum over columns, as a share of its terms.
SUM_ROUNDING = 1e-13
# The rounding error of a weighted mean, as a share of the largest value.
MEAN_ROUNDING = 1e-14
# Values are the same if they differ by less than this share of their column's step or spread.
SAME_VALUE = 1e-9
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
