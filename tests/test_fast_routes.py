"""Random linear and integer models of wide scales: every fast route against plain ones."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import fresh_solve
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import scengen_pyomo as sg
from scengen_pyomo.lp.simplex.sweep import sweep
from scengen_pyomo.program.stochastic_program import StochasticProgram

SEEDED = settings(max_examples=20, deadline=None, derandomize=True, database=None)
SEEDS = st.integers(0, 10**6)


def drawn_problem(seed, mixed, decades, solver="highs"):
    """One model, whatever the `decades` over which its variables, rows and money are rescaled."""
    rng = np.random.default_rng(seed)
    first, second = rng.integers(-2, 4, (3, 2)), rng.integers(-3, 4, (3, 3))
    costs, whole = rng.integers(-4, 7, 5), mixed & (rng.random(3) < 0.7)
    rows, columns, (money, *_) = (10 ** (decades * rng.uniform(-1, 1, (3, 3)))).tolist()
    columns = np.where(whole, 1, columns).tolist()

    def build(row):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(2), within=pyo.Integers, bounds=(0, 2))
        m.y = pyo.Var(
            range(3),
            within=lambda m, j: pyo.Integers if whole[j] else pyo.Reals,
            bounds=lambda m, j: (0, 3 * columns[j]),
        )
        m.slack = pyo.Var(range(3), bounds=(0, 4))
        y = [m.y[j] / columns[j] for j in range(3)]
        m.rules = pyo.Constraint(
            range(3),
            rule=lambda m, i: (
                rows[i] * (first[i] @ list(m.x.values()) + second[i] @ y + row["b"] * y[i])
                >= rows[i] * (row["a"] + i - m.slack[i])
            ),
        )
        cost = costs @ [*m.x.values(), *y] + row["b"] * y[0] + 9 * sum(m.slack.values())
        m.cost = pyo.Objective(expr=money * (100 + cost))
        return m

    return sg.Problem(build, ["x"], solver=solver), money


@pytest.mark.slow
@SEEDED
@given(SEEDS, st.booleans(), st.sampled_from([0, 2, 5]), st.sampled_from([3, 30]))
def test_every_route_agrees_with_plain_pyomo_and_brute_force(seed, mixed, decades, count):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.uniform(0, 6, count), "b": rng.uniform(-1, 1, count)})
    (plain, _), (problem, money) = (drawn_problem(seed, mixed, wide) for wide in (0, decades))
    choices = [{"x[0]": x, "x[1]": y} for x, y in itertools.product(range(3), repeat=2)]
    values = sg.outcomes(problem, choices, data) / money
    assert values == pytest.approx(sg.outcomes(plain, choices, data), rel=1e-6)
    for row, d in zip(range(3), rng.integers(9, size=3), strict=True):
        expected = fresh_solve(plain, choices[d], data.iloc[row].to_dict())
        assert values[row, d] == pytest.approx(expected, rel=1e-6)
    best = values.mean(axis=0).min()
    for method in ("ef", "auto") if mixed else ("ef", "auto", "lshaped"):
        if best == np.inf:
            with pytest.raises(sg.SolveError, match="infeasible"):
                sg.solve(problem, data, method)
        else:
            found = sg.solve(problem, data, method, gap=1e-7)
            assert found.objective / money == pytest.approx(best, rel=1e-5), method


@settings(SEEDED, max_examples=6)
@given(SEEDS, st.booleans(), st.sampled_from([None, sg.CVaR(2, 0.6)]))
def test_the_arrays_and_mpisppy_build_the_same_extensive_form(seed, mixed, risk):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.uniform(0, 2, 4), "b": rng.uniform(-1, 1, 4)})
    problem, rows = drawn_problem(seed, mixed, 0)[0], sg.ScenarioSet(frame, [0.1, 0.2, 0.3, 0.4])
    plain = sg.solve(replace(problem, compilation="off"), rows, risk=risk, gap=0)
    assert sg.solve(problem, rows, risk=risk).objective == pytest.approx(plain.objective, rel=1e-6)


@settings(SEEDED, max_examples=10)
@given(SEEDS)
def test_our_simplex_proves_what_scipy_finds_from_any_stored_basis(seed):
    rng, m, n = np.random.default_rng(seed), 25, 40
    matrix = rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < 0.2)
    matrix[np.arange(m), np.arange(m)] = 1
    cost, high = rng.integers(-2, 5, n), np.where(rng.random(n) < 0.5, 2, np.inf)
    high[cost < 0], equal = 3, rng.random(m) < 0.3
    data = pd.DataFrame(rng.uniform(0, 1, (30, m + 1)))

    def build(row):
        model = pyo.ConcreteModel()
        model.x, model.y = pyo.Var(), pyo.Var(range(n), bounds=lambda _, j: (0, high[j]))
        sums = [sum(int(a) * model.y[j] for j, a in enumerate(line) if a) for line in matrix]
        model.rules = pyo.Constraint(
            range(m),
            rule=lambda _, i: (0, sums[i] - row[i] * model.x, 0 if equal[i] else None),
        )
        model.cost = pyo.Objective(expr=cost @ list(model.y.values()) + row[m] * model.y[0])
        return model

    (batch,) = StochasticProgram.of(sg.Problem(build, ["x"]), data).batches
    size, none = m + len(batch.pattern.integer) - 1, np.zeros((30, 0))
    bases = rng.integers(1, 4, (30, size)).astype(np.uint8) * (seed % 2)  # Most are singular.
    for x in (1.0, 4.0):
        found = sweep(batch, np.array([[[x]]]), none, none, bases=bases)[:, 0]
        assert np.isnan(found).mean() < 0.1
        for row in np.flatnonzero(~np.isnan(found))[:8]:
            sides, own = x * data.to_numpy()[row, :m], cost + data[m][row] * np.eye(n)[0]
            bounds = np.c_[np.zeros(n), high]
            other = linprog(own, -matrix, -sides, matrix[equal], sides[equal], bounds)
            assert found[row] == pytest.approx(other.fun if other.success else np.inf, abs=1e-7)
