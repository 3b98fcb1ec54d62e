"""The method "auto" under constraints that hold on average: the extensive form, with a head start.

A linear form starts from the basis that a sample's decision and prices give. One with chance
constraints is tightened, and starts from a greedy choice of the rows to miss.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..generators.sampling import draw_rows
from ..lp.big_m import optimise
from ..lp.highs import load, open_highs, run
from ..lp.result import Result, Status
from ..program.chance import chance_constraints
from ..program.extensive_form import ExtensiveForm, compiled_form
from ..program.stochastic_program import StochasticProgram
from ..support.clock import Clock
from .chance import greedy_start, tightened

_SAMPLE_GROWTH, _SMALLEST_SAMPLE = 6, 100
_TIGHTENING_SHARE, _GREEDY_SHARE = 0.4, 0.2  # Of a time limit.
_DEVEX = {"simplex_dual_edge_weight_strategy": 1}  # Exact weights take long to set up for a basis.


def solve_with_averages(
    program: StochasticProgram, gap: float, clock: Clock, options: Mapping[str, Any]
) -> tuple[Result, ExtensiveForm]:
    """By HiGHS. The result is as that of `ExtensiveForm.solve`, on the form beside it."""
    scaled = program.scaled()
    form = compiled_form(scaled, scaled=False)
    whole, options = form.program, {"mip_rel_gap": gap, **options}
    if not whole.integer.any():
        found = _from_a_sample(scaled, form, clock, options)[0]
    else:
        chances, start = chance_constraints(scaled, form), None
        if chances:
            whole, relaxed = tightened(form, chances, clock.share(_TIGHTENING_SHARE))
            start = greedy_start(whole, chances, relaxed, clock.share(_GREEDY_SHARE))
        found = optimise(whole, options, clock, start)
    if found.point is not None:
        found = replace(found, point=found.point[: len(form.variables)])
    form = replace(form, scaling=program.scaling)
    return form.unscaled(found), form


def _from_a_sample(
    program: StochasticProgram, form: ExtensiveForm, clock: Clock, options: Mapping[str, Any]
) -> tuple[Result, np.ndarray]:
    """The LP's optimum and the averages' duals.

    With the first stage fixed and the averages priced, the rows fall apart and are quickly solved.
    Most of them keep that basis at the optimum, so few of the slow, coupled pivots are left.
    """
    whole, solver, count = form.program, open_highs(options), len(program.averages)
    load(solver, whole)
    if (size := len(program) // _SAMPLE_GROWTH) >= _SMALLEST_SAMPLE:
        sample = program.take(*draw_rows(program.probabilities, size, np.random.default_rng(0)))
        own = compiled_form(sample, scaled=False)
        near, prices = _from_a_sample(sample, own, clock, options)
        if near.status == Status.OPTIMAL:
            first, priced = form.columns[0], open_highs(options)
            apart = replace(
                whole.fixed(first, near.point[first]),
                cost=whole.cost - prices @ whole.matrix[-count:],
                row_high=np.append(whole.row_high[:-count], np.full(count, np.inf)),
            )
            load(priced, apart)
            if run(priced, False, clock, point=False).status == Status.OPTIMAL:
                solver = open_highs({**_DEVEX, **options})
                load(solver, whole)
                solver.setBasis(priced.getBasis())
    found = run(solver, False, clock)
    solved = found.status == Status.OPTIMAL
    return found, np.array(solver.getSolution().row_dual[-count:]) if solved else np.zeros(count)
