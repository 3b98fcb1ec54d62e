"""Pyomo's expression walkers, for one thread at a time, since each keeps its state in a global."""

from typing import Any

from pyomo import repn
from pyomo.core.expr import visitor

from ..support.threads import pyomo_lock


def generate_standard_repn(expression: Any, **options: Any) -> Any:
    with pyomo_lock:
        return repn.generate_standard_repn(expression, **options)


def identify_variables(expression: Any, include_fixed: bool = True) -> list[Any]:
    with pyomo_lock:
        return list(visitor.identify_variables(expression, include_fixed))


def identify_mutable_parameters(expression: Any) -> list[Any]:
    with pyomo_lock:
        return list(visitor.identify_mutable_parameters(expression))
