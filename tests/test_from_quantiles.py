"""`from_quantiles`, and quantiles as a copula's margins, against distributions that are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import scengen_pyomo as sg

LEVELS = [0.1, 0.5, 0.9]
PLAIN = pd.DataFrame([[80.5, 100, 130], [5.5, 9, 15]], ["bun", "tart"], LEVELS)
LOW, MIDDLE, HIGH = (PLAIN[level].to_numpy() for level in LEVELS)
ITEMS, DAY = list(PLAIN.index), pd.Timestamp("2024-05-01")
LONG = PLAIN.rename_axis(index="item", columns="quantile").stack().rename("value").reset_index()
STATSFORECAST = pd.DataFrame(
    {"unique_id": ITEMS, "ds": DAY, "ETS": MIDDLE, "ETS-lo-80": LOW, "ETS-hi-80": HIGH}
)
CHRONOS = pd.DataFrame(
    {"item_id": ITEMS, "timestamp": DAY, "target_name": "target", "predictions": MIDDLE + 1}
).assign(**{"0.1": LOW, "0.5": MIDDLE, "0.9": HIGH})
LAYOUTS = {
    "P10": PLAIN.set_axis(["P10", "P50", "P90"], axis=1),
    "q10, out of order": PLAIN.set_axis(["q10", "median", "q90"], axis=1).iloc[:, ::-1],
    "10%": PLAIN.set_axis(["10%", "50%", "90%"], axis=1).rename_axis("what").reset_index(),
    "bare percentages": PLAIN.set_axis([10, 50, 90], axis=1),
    "levels down": PLAIN.T,
    "dict": PLAIN.T.to_dict(),
    "long": LONG,
    "long with a date": LONG.assign(date=DAY),
    "one line": pd.DataFrame([{f"{item}_q{level}": value for item, level, value in LONG.values}]),
    "statsforecast": STATSFORECAST,
    "statsforecast, indexed": STATSFORECAST.set_index("unique_id"),
    "chronos": CHRONOS,
    "autogluon": CHRONOS.drop(columns="target_name").set_index(["item_id", "timestamp"]),
}


def made(quantiles, dependence="independent", **options):
    return sg.from_quantiles(quantiles, dependence, **options).values


def of(distribution, levels=LEVELS):
    return dict(zip(levels, distribution.ppf(levels), strict=True))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_scenarios(layout, tmp_path):
    expected, given = made(PLAIN), LAYOUTS[layout]
    np.testing.assert_allclose(expected.quantile(LEVELS).T, PLAIN, rtol=0.005)
    pd.testing.assert_frame_equal(made(given), expected)
    if isinstance(given, pd.DataFrame):
        given.to_csv(tmp_path / "f.csv", index=not isinstance(given.index, pd.RangeIndex))
        pd.testing.assert_frame_equal(made(tmp_path / "f.csv"), expected)


def test_several_times_become_steps():
    later = STATSFORECAST.assign(ds=DAY + pd.Timedelta(days=1), ETS=MIDDLE + 1)
    both = pd.concat([later, STATSFORECAST])
    medians = {"bun[0]": 100, "bun[1]": 101, "tart[0]": 9, "tart[1]": 10}
    assert made(both).median().to_dict() == pytest.approx(medians, abs=0.05)
    assert "demand[tart,1]" in made(both, family="demand")
    prophet = pd.DataFrame({"ds": [DAY, later["ds"][0]], "trend": 1.5, "trend_lower": 0.5})
    prophet = prophet.assign(yhat_lower=LOW, yhat_upper=HIGH, yhat=MIDDLE)
    with pytest.warns(sg.Notice, match="10% and 90%"):
        pd.testing.assert_frame_equal(made(prophet), made(PLAIN.set_axis(["y[0]", "y[1]"])))


@pytest.mark.parametrize("levels", [LEVELS, [0.025, 0.1, 0.5, 0.9, 0.975], np.arange(1, 10) / 10])
@pytest.mark.parametrize("truth", [stats.norm(-3, 2), stats.lognorm(0.7, scale=9), stats.gamma(3)])
def test_the_tails_and_the_mean_are_the_distributions(truth, levels):
    values = made({"x": of(truth, levels)})["x"]
    far = [0.01, 0.3, 0.7, 0.99]
    assert values.quantile(far).tolist() == pytest.approx(truth.ppf(far), abs=0.25 * truth.std())
    assert values.mean() == pytest.approx(truth.mean(), abs=0.02 * truth.std())


def test_counts_stay_counts_and_bounds_hold():
    quantiles = {"slow": {0.1: 0, 0.5: 0, 0.9: 2}, "share": {0: 0.1, 0.2: 0.5, 0.8: 0.9, 1: 0.95}}
    values = made(quantiles)
    assert values["slow"].dtype.kind == "i" and values["slow"].min() == 0
    assert values["slow"].quantile(LEVELS).tolist() == [0, 0, 2] and 2 < values["slow"].max() < 9
    assert values["share"].agg(["min", "max"]).tolist() == [0.1, 0.95]
    assert (made(quantiles, kinds={"slow": "continuous"})["slow"] % 1).any()
    assert made(PLAIN, kinds={"bun": "integer"})["bun"].dtype.kind == "i"


@pytest.mark.parametrize("kind", ["errors", "family", "gaussian"])
def test_the_total_has_the_spread_that_the_dependence_gives(kind):
    errors = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 400)
    names = ["sold[b]", "sold[a]"] if kind == "family" else ["b", "a"]
    dependence = sg.Gaussian(0.8) if kind == "gaussian" else pd.DataFrame(errors, columns=names)
    values = made({"a": of(stats.norm(50, 5)), "b": of(stats.norm(90, 5))}, dependence)
    assert values[names].mean().tolist() == pytest.approx([90, 50], abs=0.05)
    assert values.sum(axis=1).std() == pytest.approx(5 * np.sqrt(3.6), rel=0.02)


def test_errors_match_whatever_their_case_but_not_another_items_name():
    errors = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)))
    expected = made(PLAIN, errors.set_axis(ITEMS, axis=1))
    pd.testing.assert_frame_equal(made(PLAIN, errors.set_axis(["bun", "Tart"], axis=1)), expected)
    steps = pd.DataFrame({"step": [0, 1], "P10": 1, "P90": 5})
    errors = errors.set_axis(["tart[0]", "tart[1]"], axis=1)
    assert list(made(steps, errors)) == list(errors)
    with pytest.raises(sg.DataError, match=r"no column 'bun\[0\]'"):
        made(steps.assign(item="bun"), errors)


def test_a_point_forecast_moves_no_given_quantile():
    with pytest.warns(sg.Notice, match="point forecast of 'bun' is not between"):
        values = made(STATSFORECAST.assign(ETS=[300, 9]))
    np.testing.assert_allclose(values.quantile([0.1, 0.9]), [LOW, HIGH], rtol=0.005)
    assert values["tart"].median() == pytest.approx(9, abs=0.01)


@pytest.mark.parametrize("stray", ["2023", "12"])
def test_a_stray_number_in_the_header_changes_no_level(stray):
    given = PLAIN.set_axis(["0.1", "median", "0.9"], axis=1).assign(**{stray: 95})
    pd.testing.assert_frame_equal(made(given), made(PLAIN))


def test_quartiles():
    expected = made(PLAIN.set_axis([0.25, 0.5, 0.75], axis=1))
    pd.testing.assert_frame_equal(made(PLAIN.set_axis(["Q1", "median", "Q3"], axis=1)), expected)


def test_notices():
    with pytest.warns(sg.Notice, match="taken as independent"):
        assert abs(made(PLAIN, None).corr().iloc[0, 1]) < 0.03
    with pytest.warns(sg.Notice, match="'bun', 'tart' cross"):
        pd.testing.assert_frame_equal(made(PLAIN.set_axis([0.5, 0.1, 0.9], axis=1)), made(PLAIN))
    with pytest.warns(sg.Notice, match="All quantiles of 'x' are equal"):
        made({"x": {0.1: 0, 0.9: 0}})


@pytest.mark.parametrize(
    ("quantiles", "dependence", "message"),
    [
        (PLAIN.set_axis(["a", "b", "c"], axis=1), None, "levels spelt as in"),
        (PLAIN.set_axis(["Q1", "Q2", "Q3"], axis=1), None, "both sides of the median"),
        (PLAIN.set_axis(["Q1", "median", "Q9"], axis=1), None, "quartiles, deciles"),
        (PLAIN.set_axis(["P10", "10%", "P90"], axis=1), None, "Both '10%' and 'P10'"),
        (PLAIN.set_axis(["bun", "bun"]), None, "several lines for 'bun'"),
        (PLAIN.replace(9, np.inf), None, "finite numbers"),
        (PLAIN.replace([9, 15], np.nan), None, "'tart' needs quantiles at two levels"),
        (STATSFORECAST.assign(**{"Naive-lo-80": 1, "Naive-hi-80": 2}), None, "several models"),
        ([1, 2, 3], None, "must be a table"),
        (PLAIN, pd.DataFrame({"bun": range(9)}), "no column 'tart'"),
        (PLAIN, pd.DataFrame({"bun": [1, 2], "tart": [2, 1]}), "at least 5"),
    ],
)
def test_mistakes_are_named(quantiles, dependence, message):
    with pytest.raises(sg.DataError, match=message):
        sg.from_quantiles(quantiles, dependence)


@pytest.mark.parametrize("shape", [dict, pd.Series])
def test_a_copula_takes_quantiles_as_a_margin(shape):
    truth = stats.lognorm(0.5, scale=20)
    margins = {"x": shape(of(truth)), "count": shape({"P10": 1, "P50": 3, "P90": 6})}
    scenarios = sg.generate(None, 50, sg.Copula(margins=margins))
    values = scenarios.values
    assert scenarios.probabilities @ values["x"] == pytest.approx(truth.mean(), rel=0.005)
    assert values["x"].max() > truth.ppf(0.98)
    assert values["count"].dtype.kind == "i" and values["count"].max() > 6
    assert list(sg.generate(None, 5, sg.CopulaClassic(margins=PLAIN)).values) == ITEMS
