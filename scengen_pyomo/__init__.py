"""Few scenarios from a table of history, for stochastic programs in Pyomo.

Start with `Problem`, which holds your model. `generate` makes scenarios, `solve` finds a decision,
and `evaluate` shows what it costs on all rows. The examples in these docstrings assume `import
pandas as pd` and `import scengen_pyomo as sg`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from . import measures
    from .algorithms.export import write_model
    from .algorithms.solution import PH, SDDP, Solution
    from .algorithms.solve import solve
    from .data.fit import Fit
    from .evaluation.backtest import backtest
    from .evaluation.backtest_result import Backtest
    from .evaluation.certify import Certificate, solve_to_gap
    from .evaluation.compare import compare
    from .evaluation.comparison import Comparison
    from .evaluation.evaluate import Evaluation, evaluate, outcomes
    from .evaluation.simulate import simulate
    from .files.reading import read_table
    from .files.series import fold
    from .forecasting.condition import condition
    from .generators.copula.methods import Copula, CopulaClassic
    from .generators.copula.target import Gaussian, Student
    from .generators.quantiles.joining import from_quantiles
    from .generators.sampling import Sampling
    from .model.mpisppy.adapter import from_mpisppy
    from .model.problem import Problem
    from .model.risk import CVaR, WorstCase
    from .model.smps.reading import read_smps
    from .model.stages import Stage
    from .policies.policy import Policy
    from .policies.reading import read_policy
    from .reduction.annealing import Annealing
    from .reduction.generate import generate
    from .reduction.pools import find_pool
    from .reduction.selection import Selection
    from .scenarios import ScenarioSet
    from .support.errors import DataError, ModelError, Notice, ScengenError, SolveError

# Names load on first use, so that the command starts fast and generating needs no Pyomo.
_HOMES = {
    "reduction.generate": ["generate"],
    "forecasting.condition": ["condition"],
    "data.fit": ["Fit"],
    "support.errors": ["DataError", "ModelError", "Notice", "ScengenError", "SolveError"],
    "evaluation.backtest": ["backtest"],
    "evaluation.backtest_result": ["Backtest"],
    "evaluation.certify": ["Certificate", "solve_to_gap"],
    "evaluation.compare": ["compare"],
    "evaluation.comparison": ["Comparison"],
    "evaluation.evaluate": ["Evaluation", "evaluate", "outcomes"],
    "evaluation.simulate": ["simulate"],
    "files.reading": ["read_table"],
    "files.series": ["fold"],
    "generators.copula.methods": ["Copula", "CopulaClassic"],
    "generators.copula.target": ["Gaussian", "Student"],
    "generators.quantiles.joining": ["from_quantiles"],
    "generators.sampling": ["Sampling"],
    "reduction.annealing": ["Annealing"],
    "reduction.pools": ["find_pool"],
    "reduction.selection": ["Selection"],
    "model.mpisppy.adapter": ["from_mpisppy"],
    "model.problem": ["Problem"],
    "model.risk": ["CVaR", "WorstCase"],
    "model.smps.reading": ["read_smps"],
    "model.stages": ["Stage"],
    "scenarios": ["ScenarioSet"],
    "algorithms.export": ["write_model"],
    "algorithms.solution": ["PH", "SDDP", "Solution"],
    "policies.policy": ["Policy"],
    "policies.reading": ["read_policy"],
    "algorithms.solve": ["solve"],
}

__all__ = sorted(["measures", *(name for names in _HOMES.values() for name in names)])


def __getattr__(name: str) -> Any:
    if name == "measures":
        return import_module(".measures", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
