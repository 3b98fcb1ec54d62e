"""The table of methods. A name stands for its options object with all defaults."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from ..support.errors import ScengenError, check_choice

if TYPE_CHECKING:
    from ..generators.method import Method

# A method's module loads when it is asked for, so that --help needs neither numba nor Pyomo.
METHODS = {
    "sampling": "generators.sampling:Sampling",
    "copula": "generators.copula.methods:Copula",
    "copula-classic": "generators.copula.methods:CopulaClassic",
    "annealing": "reduction.annealing:Annealing",
    "selection": "reduction.selection:Selection",
    "auto": "reduction.by_cost:ByCost",
}


def as_method(method: str | Method) -> Method:
    from ..generators.method import Method

    if isinstance(method, Method):
        return method
    if isinstance(method, type):
        raise ScengenError(f"Pass an options object, as in method={method.__name__}().")
    check_choice("method", method, METHODS)
    module, name = METHODS[method].split(":")
    return getattr(import_module(f"..{module}", __package__), name)()
