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
