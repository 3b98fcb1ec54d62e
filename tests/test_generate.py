"""Validity for every kind of column, and the cases that trouble users of similar tools."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import flights, run
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import scengen_pyomo as sg

METHODS = ["sampling", "copula", "copula-classic", "annealing", "selection"]


def mixed(rows, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "flag": rng.random(rows) < 0.3,
            "gaps": rng.choice([-7, 0, 3, 40], rows).astype(np.int16),
            "huge": 2**62 + rng.integers(0, 9, rows),
            "grade": pd.Categorical(rng.choice(list("lmh"), rows), list("lmh"), ordered=True),
            "city": rng.choice(["Oslo", "Brno", "Lima"], rows),
            "rain": np.maximum(rng.normal(size=rows), 0).astype(np.float32),
            "nullable": pd.array(rng.poisson(3, rows), "Int64"),
            "constant": 2.5,
        }
    )


def any_outcomes(rows):
    numbers = rows.select_dtypes("number").to_numpy(dtype=float, na_value=0).clip(-1e3, 1e3)
    return np.maximum(numbers.sum(axis=1)[:, None] % 100 - np.arange(0, 50, 5), 0)


def make(data, size, method, **options):
    method = sg.Annealing(moves=200) if method == "annealing" else method
    return sg.generate(data, size, method, outcomes=any_outcomes, **options)


def means(scenarios):
    return scenarios.probabilities @ scenarios.values.to_numpy(dtype=float)


@pytest.mark.parametrize("method", METHODS)
@given(seed=st.integers(0, 10**6), rows=st.integers(1, 60), size=st.integers(1, 12))
def test_scenarios_are_valid(method, seed, rows, size):
    data, size = mixed(rows, seed), min(size, rows)
    weights = np.random.default_rng(seed).uniform(0.1, 1, rows) if seed % 2 else None
    made = make(data, size, method, weights=weights)
    assert len(made) == size and made.values.dtypes.equals(data.dtypes)
    assert (made.probabilities > 0).all() and made.probabilities.sum() == pytest.approx(1)
    assert made.values["rain"].between(data["rain"].min(), data["rain"].max()).all()
    for name in data.columns.drop("rain"):
        assert set(made.values[name]) <= set(data[name])


@given(seed=st.integers(0, 10**6), size=st.integers(1, 30), equal=st.booleans())
def test_copula_keeps_means(seed, size, equal):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.lognormal(size=200), "n": rng.permutation(200) % 17})
    made = sg.generate(data, size, sg.Copula(equal_probabilities=equal))
    assert means(made)[0] == pytest.approx(data["x"].mean())
    assert abs(means(made)[1] - data["n"].mean()) <= 0.5 / size + 1e-9
    assert not equal or np.ptp(made.probabilities) == 0


@pytest.mark.parametrize("method", ["copula", "selection"])
def test_as_many_scenarios_as_distinct_rows_give_the_data(method):
    data = pd.DataFrame({"a": [1, 1, 1, 5, 9, 9], "b": list("xxxyzz")})
    made = make(data, 3, method).to_frame().sort_values("a")
    assert made["b"].tolist() == list("xyz")
    assert made["probability"].tolist() == pytest.approx([1 / 2, 1 / 6, 1 / 3])


@pytest.mark.parametrize("method", ["copula", "copula-classic"])
def test_labels_keep_their_link_whatever_their_spelling(method):
    rng = np.random.default_rng(0)
    level = rng.integers(0, 4, 800)
    data = pd.DataFrame({"shop": np.array(list("cadb"))[level], "sales": rng.normal(10 * level)})
    by_shop = sg.generate(data, 20, method).values.groupby("shop")["sales"].median()
    assert by_shop[list("cadb")].tolist() == pytest.approx([0, 10, 20, 30], abs=2)


def test_kinds_can_be_overridden():
    data = pd.DataFrame({"size": [0.5, 1.5, 4.5] * 9, "x": np.arange(27.0)})
    assert set(sg.generate(data, 2, kinds={"size": "ordered"}).values["size"]) <= {0.5, 1.5, 4.5}
    assert sg.generate(data[["x"]].iloc[:2], 1, kinds={"x": "continuous"}).values["x"][0] == 0.5


def test_sampling_draws_without_replacement_and_without_bias():
    data, weights = pd.DataFrame({"x": range(6)}), np.array([10, 1, 1, 2, 3, 3])
    sets = [sg.generate(data, 3, "sampling", seed=seed, weights=weights) for seed in range(400)]
    assert all(made.values["x"].is_unique for made in sets)
    assert np.mean([means(made) for made in sets]) == pytest.approx(weights @ range(6) / 20, 0.04)


@pytest.mark.slow
def test_the_same_call_gives_the_same_scenarios_in_another_process():
    data = mixed(80, 0)[["city", "rain", "gaps"]].astype({"rain": float}).round(3)
    code = "import scengen_pyomo as sg; print(sg.generate(sg.read_table('-'), 7).to_frame())"
    printed = run(sys.executable, "-c", code, stdin=data.to_csv(index=False))
    assert printed.stdout == f"{sg.generate(data, 7).to_frame()}\n"


def test_two_poisson_columns():
    data = np.random.default_rng(0).poisson([3, 20], (1000, 2))
    made = sg.generate(data, 10)
    assert (made.values.dtypes == np.int64).all()
    assert means(made) == pytest.approx(data.mean(axis=0), abs=0.05)


@pytest.mark.parametrize("options", [sg.Copula, sg.CopulaClassic])
def test_margins_given_as_discrete_distributions(options):
    laws = [stats.bernoulli(0.5), stats.binom(10, 0.5), stats.binom(50, 0.25), stats.poisson(4)]
    made = sg.generate(None, 20, options(margins=dict(zip("abcd", laws, strict=True))))
    assert (made.values.dtypes == np.int64).all()
    assert means(made) == pytest.approx([0.5, 5, 12.5, 4], rel=0.04)


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_beside_a_varying_column_and_one_column_alone(method):
    data = pd.DataFrame({"same": 7, "x": np.arange(40.0)})
    made = make(data, 4, method)
    assert set(made.values["same"]) == {7} and made.values["x"].nunique() > 1
    assert made.fit(data).table.loc["same", ["mean_error", "distance"]].tolist() == [0, 0]
    assert make(data[["x"]], 3, method).values.shape == (3, 1)


@pytest.mark.parametrize("method", METHODS)
def test_an_amount_that_is_missing_whenever_a_flag_is_zero(method):
    rng = np.random.default_rng(0)
    flag = (rng.random(300) < 0.6).astype(int)
    data = pd.DataFrame({"flag": flag, "amount": np.where(flag, rng.gamma(5, 2, 300), np.nan)})
    made = make(data, 10, method, missing="keep")
    assert (made.values["amount"].isna() == (made.values["flag"] == 0)).all()
    if method == "copula":
        assert made.probabilities @ made.values["flag"] == pytest.approx(flag.mean())


def test_a_pinned_spike_is_kept_with_the_means():
    data = pd.DataFrame(np.random.default_rng(0).normal(50, 5, (365, 3)))
    data.loc[200] = [900.0, 700, 50]
    made = sg.generate(data, 8, pin=[200])
    assert [900, 700, 50] in made.values.to_numpy().tolist() and len(made) == 8
    assert means(made) == pytest.approx(data.mean())


def test_the_tail_of_a_sum_of_six_integers():
    rng = np.random.default_rng(0)
    data = rng.poisson(rng.gamma(4, 1, (10_000, 1)) * [1, 2, 3, 4, 5, 6])
    made = sg.generate(data, 50)

    def tail(sums, weights):
        return min(t + weights @ np.maximum(sums - t, 0) / 0.05 for t in np.unique(sums))

    truth = tail(data.sum(axis=1), np.full(10_000, 1e-4))
    assert tail(made.values.sum(axis=1), made.probabilities) == pytest.approx(truth, rel=0.03)


def test_new_probabilities_on_an_existing_set():
    made = sg.generate(flights(), 3)
    changed = made.with_probabilities([0.5, 0.25, 0.25])
    assert changed.values.equals(made.values) and changed.probabilities[0] == 0.5
    with pytest.raises(sg.DataError, match=r"sum to 1\.5"):
        made.with_probabilities([0.5] * 3)


def test_a_lost_event_and_a_broken_identity_are_reported():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.gamma(3, 2, (1000, 3)), columns=list("abc"))
    with warnings.catch_warnings(action="error"):
        sg.generate(data, 10)
    with pytest.warns(sg.Notice, match="identity.*'total'.*selection"):
        sg.generate(data.assign(total=data.sum(axis=1)), 10, "copula-classic")
    with pytest.warns(sg.Notice, match="Too rare.*'outage'.*pin"):
        sg.generate(data.assign(outage=np.arange(1000) == 5), 4)


@pytest.mark.parametrize(
    ("data", "size", "options", "message"),
    [
        ({"a": [1, np.nan, np.nan]}, 1, {}, "2 in column 'a'.*--missing drop"),
        ({"a": [1, np.inf]}, 1, {}, "infinite"),
        ({"a": []}, 1, {}, "no rows"),
        ({"a": [1, 2]}, 0, {}, "at least 1"),
        ({"a": [1, 2]}, 3, {"method": "sampling"}, "at most 2"),
        ({"a": [1, 2]}, 1, {"method": "kmeans"}, "'copula'"),
        ({"a": [1, 2]}, 1, {"method": "selection"}, "problem="),
        ({"a": [1, 2]}, 1, {"weights": [1, -1]}, "row 2"),
        ({"alpha": [1, 2]}, 1, {"kinds": {"alpah": "flag"}}, "Did you mean 'alpha'"),
        ({"a": [1, 2, 3]}, 2, {"pin": [9]}, "no such row"),
        ({"a": [1, 2, 3]}, 10**12, {}, "GB of memory"),
        ({"a": [f"l{i}" for i in range(50_001)]}, 2, {}, "limit is 50,000"),
    ],
)
def test_bad_input_names_its_cause(data, size, options, message):
    with pytest.raises(sg.ScengenError, match=message):
        sg.generate(pd.DataFrame(data), size, **options)


@pytest.mark.parametrize("kind", ["label", "ordered"])
@pytest.mark.parametrize("size", [8, 30])
def test_many_labels_keep_their_link_and_their_range(kind, size):
    rng = np.random.default_rng(0)
    level = np.arange(3000) % 60
    data = pd.DataFrame({"shop": [f"s{n:02}" for n in level], "sales": rng.normal(level)})
    made = sg.generate(data, size, kinds={"shop": kind})
    shown = made.values["shop"].str[1:].astype(int)
    assert np.corrcoef(shown, made.values["sales"])[0, 1] > 0.93
    assert made.probabilities @ shown == pytest.approx(29.5, abs=2)


@pytest.mark.parametrize("blanks", [1, 9])
def test_only_a_mostly_empty_column_is_advised_to_be_left_out(blanks):
    data = pd.DataFrame({"sold": range(10), "notes": [None] * blanks + ["rain"] * (10 - blanks)})
    with pytest.raises(sg.DataError, match="missing cells") as refusal:
        sg.generate(data, 2)
    assert ("--drop notes" in str(refusal.value)) == (blanks == 9)
