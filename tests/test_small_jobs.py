"""Small jobs go without the compiled kernels, and get the answers that those give."""

import shutil
import sys

import numpy as np
import pytest
from helpers import ROOT, STANDBY, run
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import scengen_pyomo as sg
from scengen_pyomo.lp.simplex.sweep import sweep
from scengen_pyomo.lp.simplex.tableaus import solve_tableaus
from scengen_pyomo.model.standard_form import Names, Pattern, batch_of
from scengen_pyomo.support import kernels


def random_batch(rng, members=6, first=2, m=6, n=8):
    """All numbers vary. There are free, fixed and boxed variables, ranges and equalities."""
    shape = rng.random((m + 1, first + n)) < 0.5
    shape[np.arange(m), first + np.arange(m)], shape[m] = True, np.arange(first + n) < first
    places = sparse.csr_array(shape)
    pattern = Pattern(first, np.arange(first + n) == 0, places.indptr, places.indices)
    vectors = []
    for _ in range(members):
        cost = rng.integers(-1, 6, first + n)
        low = np.append([0] * first, rng.choice([0, 0, 0, 0, -2, -np.inf], n))
        high = np.append([3] * first, rng.choice([0, 4, 4, np.inf], n))
        row_low = np.append(rng.choice([-np.inf, -6, -3, 0, 1], m), -np.inf)
        row_high = np.append(np.maximum(row_low[:m], 0) + rng.choice([0, 5, np.inf], m), 6)
        matrix = rng.integers(-2, 4, places.nnz)
        vectors.append(np.concatenate([cost, low, high, row_low, row_high, matrix, [7.0]]))
    return batch_of(pattern, Names([], []), list(range(members)), vectors)


@given(st.integers(0, 10**6))
def test_tableaus_prove_what_the_sweep_and_scipy_find(seed):
    batch = random_batch(np.random.default_rng(seed))
    decisions = np.array([[[0.5, 1], [4, 0], [3, 3], [0, 0], [1, 0.5]]], dtype=float)
    points, duals, none = np.zeros((6, 8)), np.zeros((6, 6)), np.zeros((6, 0))
    found, swept = solve_tableaus(batch, decisions, none, none), sweep(batch, decisions, none, none)
    both = ~np.isnan(found + swept)
    assert found[both] == pytest.approx(swept[both], abs=1e-8) and (found[:, :2] == np.inf).all()
    assert np.isnan(found).sum() <= np.isnan(swept).sum() + 3
    last = solve_tableaus(batch, decisions, points, duals)[:, -1]
    for member in np.flatnonzero(~np.isnan(found[:, -1])):
        pattern, x = batch.pattern, decisions[0, -1]
        parts = pattern.split(batch.vector(member))
        matrix = sparse.csr_array((parts.matrix, pattern.columns, pattern.row_starts)).toarray()
        matrix = np.pad(matrix, ((0, 0), (0, 10 - matrix.shape[1])))
        low, high = np.append(x, parts.low[2:]), np.append(x, parts.high[2:])
        rules = LinearConstraint(matrix, parts.row_low, parts.row_high)
        other = milp(parts.cost, constraints=rules, bounds=Bounds(low, high))
        assert found[member, -1] == pytest.approx(other.fun + 7 if other.success else np.inf)
        if other.success:
            point, dual = np.append(x, points[member]), duals[member]
            assert parts.cost @ point + 7 == pytest.approx(last[member])
            # Complementary slackness: a priced constraint or variable is on the matching bound.
            side = np.where(dual > 0, parts.row_low[:6], parts.row_high[:6])
            assert (matrix @ point)[:6][dual != 0] == pytest.approx(side[dual != 0], abs=1e-8)
            reduced = (parts.cost - dual @ matrix[:6]).round(8)
            bound = np.where(reduced > 0, low, high)
            assert point[reduced != 0] == pytest.approx(bound[reduced != 0], abs=1e-8)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(2, 12))
def test_kernels_give_the_same_digits_as_python_and_compiled(seed, size):
    rng = np.random.default_rng(seed)
    normal = rng.normal(size=(60, 5)) + rng.normal(size=(60, 1))
    data = np.c_[normal[:, :2], np.exp(normal[:, 2:4]).round(), normal[:, 4] > 0]
    weights, sets = rng.gamma(2, size=60), []
    for steps in (np.inf, -1):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(kernels, "_MOST_INTERPRETED_STEPS", steps)
            sets.append(sg.generate(data, size, "copula", weights=weights))
    assert sets[0].values.equals(sets[1].values)
    assert (sets[0].probabilities == sets[1].probabilities).all()


def without_a_cache(tmp_path, program):
    """Run from a copy of the package. Files stand where numba would make its folders."""
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "scengen_pyomo", tmp_path / "scengen_pyomo", ignore=ignored)
    for folder in [path.parent for path in package.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    homes = ("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA", "NUMBA_CACHE_DIR")
    env = dict.fromkeys(homes, str(package / "__pycache__")) | {"PYTHONPATH": str(tmp_path)}
    done = run(sys.executable, "-c", program, cwd=tmp_path, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_demo_needs_no_numba_and_kernels_need_no_cache(tmp_path):
    program = f"""
import sys, numpy as np
from scengen_pyomo.cli.main import main
main(["solve", *{list(map(str, STANDBY))}, "-n", "10"], standalone_mode=False)
assert not sys.modules.keys() & {{"numba", "sklearn", "matplotlib"}}
from scengen_pyomo.generators.copula.transforms import band_means
means = band_means(np.arange(10.0**6), np.full(10**6, 1e-6), 2)
assert "numba" in sys.modules and np.allclose(means, [249999.5, 749999.5])
"""
    assert "On all 365 rows" in without_a_cache(tmp_path, program)
    assert not list(tmp_path.rglob("*.nbi"))
