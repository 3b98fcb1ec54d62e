"""The thesis's worked examples, and the kernels against their plain definitions."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import scengen_pyomo as sg
from experiments.thesis import enumerated_optimum
from models import knapsack
from scengen_pyomo.data.columns import encode
from scengen_pyomo.data.table import as_table
from scengen_pyomo.generators.copula.ranks import deviances, fast_ranks, pairwise_ranks, to_cells

BITS = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1]})


def shares(scenarios):
    by_row = scenarios.to_frame().groupby(["x", "y"])["probability"].sum()
    return [by_row.get(row, 0) for row in BITS.itertuples(index=False, name=None)]


def test_quantile_steps_under_definition_1_3():
    table = as_table(pd.DataFrame({"x": range(5)}), weights=[0.3, 0.15, 0.1, 0.4, 0.05])
    margin = encode(table)[0].marginal
    level = margin.level_at(np.array([0.65]))[0]
    assert margin.steps()[level : level + 2] == pytest.approx([0.55, 0.95])
    assert margin.level_at(np.array([0.3, 0.31, 0.55, 1])).tolist() == [0, 1, 2, 4]


@pytest.mark.parametrize("method", ["copula", "copula-classic"])
@pytest.mark.parametrize("size", [4, 8, 20])
def test_two_fair_bits_stay_independent(method, size):
    assert shares(sg.generate(BITS, size, method)) == pytest.approx([0.25] * 4)


def test_two_fair_bits_fail_without_the_extension():
    found = shares(sg.generate(BITS, 20, sg.CopulaClassic(extension=False)))
    assert found[0] + found[3] > 0.65  # Independent bits agree half of the time.


@pytest.mark.parametrize("method", ["copula", "copula-classic"])
def test_the_table_of_dependent_bits(method):
    table = [0.7, 0.05, 0.05, 0.2]
    assert shares(sg.generate(BITS, 20, method, weights=table)) == pytest.approx(table)


@pytest.mark.parametrize("method", ["copula", "copula-classic"])
def test_the_mixed_bernoulli_and_normal_pair(method):
    rng = np.random.default_rng(0)
    z = (rng.random(20_000) < 0.7).astype(int)
    data = pd.DataFrame({"z": z, "w": rng.normal(2 * z, np.sqrt(1 + z))})
    made = sg.generate(data, 100, method).to_frame()
    assert made["probability"] @ made["z"] == pytest.approx(0.7, abs=0.011)
    for value, part in made.groupby("z"):
        mean = np.average(part["w"], weights=part["probability"])
        variance = np.average((part["w"] - mean) ** 2, weights=part["probability"])
        assert mean == pytest.approx(2 * value, abs=0.15)
        assert variance == pytest.approx(1 + value, rel=0.25)


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=12))
def test_the_recursion_equals_brute_force(excess):
    excess = np.array(excess)
    added = np.abs(excess + np.triu(np.ones((len(excess),) * 2)))
    for code, expected in enumerate([added.sum(axis=1), added.max(axis=1)]):
        found = np.empty(len(excess))
        deviances(excess, code, found)
        assert found == pytest.approx(expected)


def ramps(values, weights, size):
    below = (values[None] < values[:, None]) @ weights
    own = (values[None] == values[:, None]) @ weights
    return np.clip((np.arange(1, size + 1) / size - below[:, None]) / own[:, None], 0, 1)


def assert_greedy(data, weights, ranks, deviance):
    """Each rank went to a free scenario of least deviance, worked out from the definition."""
    size = ranks.shape[1]
    ramp = [ramps(column, weights, size) for column in data.T]
    covers = ranks[:, :, None] <= np.arange(size)
    for m in range(1, len(ranks)):
        for j in range(size):
            cost = np.zeros(size)
            for k in range(m):
                target = size * (weights * ramp[m][:, j]) @ ramp[k]
                cost += deviance(covers[k][ranks[m] < j].sum(axis=0) + covers[k] - target)
            assert cost[ranks[m] == j].item() <= cost[ranks[m] >= j].min() + 1e-3


@given(st.integers(0, 10**6), st.integers(1, 14), st.integers(2, 5))
def test_both_kernels_follow_their_definitions(seed, size, columns):
    rng = np.random.default_rng(seed)
    data = np.round(rng.normal(size=(30, columns)) * 10.0 ** rng.integers(-1, 3, columns) + 0.5)
    table = as_table(data, weights=rng.uniform(0.1, 1, 30))
    cells, weights = to_cells(encode(table), size), table.weights
    assert_greedy(data, weights, fast_ranks(cells, weights, size), lambda e: (e**2).sum(axis=1))
    for name, deviance in (("average", np.sum), ("maximum", np.max)):
        ranks = pairwise_ranks(cells, weights, size, name)
        assert_greedy(data, weights, ranks, lambda e, total=deviance: total(np.abs(e), axis=1))


def test_continuous_transforms_against_closed_forms():
    normal = {"x": stats.norm()}
    medians = sg.generate(None, 4, sg.CopulaClassic(margins=normal)).values["x"]
    assert sorted(medians) == pytest.approx(stats.norm.ppf([1 / 8, 3 / 8, 5 / 8, 7 / 8]))
    means = sg.generate(None, 2, sg.CopulaClassic(margins=normal, continuous="mean")).values["x"]
    assert sorted(means) == pytest.approx([-np.sqrt(2 / np.pi), np.sqrt(2 / np.pi)], abs=1e-6)


@pytest.mark.parametrize(
    ("transform", "expected"),
    [("overlap", [0, 2]), ("mode", [2, 2]), ("median", [2, 2]), ("mean", [1, 2])],
)
def test_discrete_transforms_by_hand(transform, expected):
    # The lower half holds 0.3 of value 0, 0.1 of value 1, and 0.1 of value 2's 0.5.
    data, weights = pd.DataFrame({"x": range(4)}), [0.3, 0.1, 0.5, 0.1]
    made = sg.generate(data, 2, sg.CopulaClassic(discrete=transform), weights=weights)
    assert sorted(made.values["x"]) == expected


@pytest.mark.parametrize("options", [sg.Copula, sg.CopulaClassic])
@pytest.mark.parametrize("dependence", [sg.Gaussian(0.7), sg.Student(-0.5, df=3), "independent"])
def test_given_dependence_has_its_kendall_tau(options, dependence):
    margins = {"a": stats.expon(), "b": stats.norm(5, 2)}
    made = sg.generate(None, 200, options(margins=margins, dependence=dependence)).values
    expected = 2 / np.pi * np.arcsin(getattr(dependence, "correlation", 0))
    assert stats.kendalltau(made["a"], made["b"]).statistic == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("options", [sg.Copula, sg.CopulaClassic])
def test_ready_values_are_used_as_they_are(options):
    data = pd.DataFrame({"a": np.arange(50.0), "b": -np.arange(50.0)})
    made = sg.generate(data, 5, options(margins={"a": [1, 2, 4, 8, 16]})).values
    assert made.sort_values("b", ascending=False)["a"].tolist() == [1, 2, 4, 8, 16]


def test_a_long_table_gets_the_ranks_of_its_distinct_rows():
    data = np.random.default_rng(0).normal(size=(40, 4)).round(1)
    short, long = (as_table(rows) for rows in (data, np.tile(data, (6000, 1))))
    ranks = fast_ranks(to_cells(encode(long), 12), long.weights, 12)
    assert_greedy(data, short.weights, ranks, lambda e: (e**2).sum(axis=1))


@pytest.mark.parametrize("prices", [False, True])
def test_the_study_finds_the_best_of_all_knapsacks(prices):
    sack = knapsack.instance(1, items=8)
    data = sack.history(200, prices)
    choices = pd.DataFrame(itertools.product([0, 1], repeat=8))
    best = sack.closed_form(choices, data).mean(axis=0).max()
    assert enumerated_optimum(sack, data) == pytest.approx(best)
