"""A problem, one row's Pyomo model, and the ways in: creators, model files and SMPS."""

from ..support.runtime import import_pyomo_quickly

import_pyomo_quickly()
