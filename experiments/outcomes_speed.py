"""`outcomes` beside mpi-sppy's Xhat_Eval: 100 decisions by 1,000 distinct rows of a small LP.

python -m experiments.outcomes_speed
"""

import contextlib
import tempfile
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import scengen_pyomo as sg
from scengen_pyomo.support.output import hushed

from .cases import stocking
from .measuring import fastest
from .printing import markdown

ITEMS = list("abcdefg")


def by_xhat_eval(
    problem: sg.Problem, decisions: list[dict[str, float]], data: pd.DataFrame
) -> tuple[list[float], float]:
    """Each decision's mean, and the seconds a pair. Building the models is not counted."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), hushed():
        from mpisppy.utils.xhat_eval import Xhat_Eval

        rows = sg.ScenarioSet(data)
        options = {"solver_name": "highs", "verbose": False, "display_timing": False}
        evaluator = Xhat_Eval(options, rows.names, rows.creator(problem))
        vectors = [{"ROOT": np.array(list(decision.values()))} for decision in decisions]
        evaluator.evaluate(vectors[0])
        started = time.perf_counter()
        means = [evaluator.evaluate(vector) for vector in vectors]
    return means, (time.perf_counter() - started) / len(decisions) / len(data)


def main() -> None:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.gamma(4, 5, (1_000, len(ITEMS))), columns=ITEMS)
    names = [*(f"stock[{item}]" for item in ITEMS), "reserve"]
    decisions = pd.DataFrame(rng.uniform(5, 35, (100, 8)), columns=names).to_dict("records")
    plain = stocking(ITEMS)

    def opaque(row: Mapping[str, Any]) -> Any:
        return plain.build({name: float(value) for name, value in row.items()})

    means, theirs = by_xhat_eval(plain, decisions[:5], data)
    table = {"Xhat_Eval": {"microseconds a pair": 1e6 * theirs}}
    for name, problem in (
        ("outcomes", plain),
        ("outcomes, each row built by itself", sg.Problem(opaque, plain.first_stage)),
    ):
        ours = fastest(partial(sg.outcomes, problem, decisions, data), 3) / 100_000
        difference = sg.outcomes(problem, decisions[:5], data).mean(axis=0) / means - 1
        table[name] = {
            "microseconds a pair": 1e6 * ours,
            "times as fast": theirs / ours,
            "relative difference": np.abs(difference).max(),
        }
    print(markdown(pd.DataFrame(table).T.rename_axis("route")))


if __name__ == "__main__":
    main()
