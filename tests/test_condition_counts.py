"""`condition`, on sparse and lumpy series, new products and ensembles."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from test_condition import dated, moments, noise

import scengen_pyomo as sg
from scengen_pyomo.forecasting.forecaster import RollingForecaster
from scengen_pyomo.forecasting.history import read_history

SANE_MULTIPLE = 4


def shop_series(rng, rows):
    """One of the kinds of series that a shop has. None of them has a lasting trend."""
    day, late = np.arange(rows), rng.integers(1, rows // 3)
    sales = rng.poisson(rng.choice([1, 6, 80]), rows)
    sometimes = rng.random(rows) < rng.uniform(0.03, 0.7)
    kinds = [
        rng.poisson(rng.uniform(0.02, 1), rows),  # A slow seller.
        rng.poisson(np.where(day < rows - late, 0.1, 1.5)),  # One that picks up.
        sometimes * np.ceil(rng.lognormal(2, 1.2, rows)),  # Lumpy.
        sometimes * rng.gamma(0.7, 40, rows),  # Lumpy, by weight.
        sales * (day >= rows - late),  # New.
        sales * (day >= rows - rng.integers(1, 6)),  # A few days old.
        sales * (day < late),  # Sold no more.
        sales * (np.sin(day / rng.uniform(2, 15)) > 0.6),  # In spells.
        sales * np.where(day == rows - rng.integers(1, 4), 30, 1),  # A bulk order just now.
        sales * np.where(day >= rows - rng.integers(2, 6), 12, 1),  # A promotion.
        np.ceil(rng.lognormal(1, 1.5, rows)),  # Erratic.
    ]
    return kinds[rng.integers(len(kinds))]


def absurdities(seed, width):
    """The columns with a scenario beyond reason, or made certain without a word."""
    rng = np.random.default_rng(seed)
    rows = int(rng.choice([21, 30, 60, 90, 200]))
    name = "sold[{}]" if seed % 2 else "item {}"
    history = dated(rows, **{name.format(k): shop_series(rng, rows) for k in range(width)})
    date = history["date"].iloc[-1] + pd.Timedelta(days=int(rng.choice([1, 1, 1, 3, 7])))
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        outlook = sg.condition(history, {"date": date})
    seen, made = history.drop(columns="date"), outlook.values.drop(columns="date")
    wild = (made.max() > SANE_MULTIPLE * seen.max()) | (made.min() < 0)
    broken = (made % 1 != 0).any() & (seen % 1 == 0).all()
    certain = seen.columns[(made.nunique() == 1) & (seen.nunique() > 1)]
    said = " ".join(str(one.message) for one in raised if "same value" in str(one.message))
    return [*seen.columns[wild | broken], *(name for name in certain if repr(name) not in said)]


@pytest.mark.parametrize(("seed", "width"), list(enumerate([1] * 8 + [30] * 10)))
def test_no_scenario_is_absurd(seed, width):
    assert not absurdities(seed, width)


@pytest.mark.parametrize("first", [[5, 7, 6], [5, 5, 6, 5]])
def test_a_product_of_a_few_days_is_neither_wild_nor_certain(first):
    outlook = sg.condition(dated(60, sold=[0] * (60 - len(first)) + first), {}, time="date")
    mean, spread = moments(outlook, "sold")
    assert mean == pytest.approx(np.mean(first), abs=1) and 1.5 < spread < 3.5


@pytest.mark.parametrize("earlier", [[50], [20, 95, 140], range(60)])
def test_sales_long_before_a_launch_are_left_out(earlier):
    sold = np.random.default_rng(0).poisson(30, 200)
    plain = sold * (np.arange(200) >= 190)
    early = plain + sold * np.isin(np.arange(200), earlier)
    with pytest.warns(sg.Notice, match="run of zeros in 'sold' as over"):
        outlook = sg.condition(dated(200, sold=early), {}, time="date")
    expected = moments(sg.condition(dated(200, sold=plain), {}, time="date"), "sold")
    assert moments(outlook, "sold") == pytest.approx(expected)


def test_a_season_a_closure_and_a_weekend_are_no_launch_and_no_stop():
    day, sold = np.arange(385), np.random.default_rng(0).poisson(30, 385)
    columns = {"ice": day % 365 < 90, "shut": (day < 360) | (day > 374), "office": day % 7 < 5}
    history = dated(385, **{name: sold * is_open for name, is_open in columns.items()})
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        sg.condition(history, {}, time="date")
    assert not any("run of zeros" in str(one.message) for one in raised)


def test_closing_zeros_are_named_and_the_cure_works():
    history = dated(200, sold=np.append(np.random.default_rng(0).poisson(20, 197), [0.0] * 3))
    with pytest.warns(sg.Notice, match="run of zeros in 'sold'. It is taken as a lasting fall"):
        sg.condition(history, {}, time="date")
    outlook = sg.condition(history.replace({"sold": {0: np.nan}}), {}, time="date", missing="fill")
    assert moments(outlook, "sold")[0] == pytest.approx(20, abs=3)


def test_an_item_that_sold_only_at_first_is_named_or_may_sell_again():
    history = dated(60, rare=[0, 2, 0, 1] + [0] * 56, common=20 + 10 * (np.arange(60) % 7 == 4))
    history["common"] += np.arange(60) % 3
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        outlook = sg.condition(history, {}, time="date")
    assert outlook.values["rare"].any() or any("'rare'" in str(one.message) for one in raised)


def test_slow_sellers_get_their_weekday():
    rng, saturdays = np.random.default_rng(0), np.arange(362) % 7 == 5
    items = {f"sold[{k}]": rng.poisson(0.25 + 0.75 * saturdays) for k in range(20)}
    outlook = sg.condition(dated(362, **items), {}, time="date")
    shares = [outlook.probabilities @ (outlook.values[list(items)] == k) for k in range(3)]
    assert np.mean(shares, axis=1) == pytest.approx(stats.poisson(1).pmf(range(3)), abs=0.1)


def test_conditioning_does_not_harm_lumpy_series():
    rng = np.random.default_rng(0)
    lumps = (rng.random((240, 10)) < 0.3) * np.ceil(rng.lognormal(2, 1, (240, 10)))
    frame = dated(240, **{f"nights[{k}]": cells for k, cells in enumerate(lumps.T)})
    history = read_history(frame, np.ones(240), [], "date", None, "error")
    forecaster, losses = RollingForecaster(history, 180, 1, 30, 0), np.zeros(2)
    for row in range(180, 240):
        table = forecaster.forecast(row)
        ours = table.frame.drop(columns="date").to_numpy(float), table.weights
        for place, (values, weights) in enumerate([ours, (lumps[:row], np.ones(row))]):
            stock = np.quantile(values, 0.8, axis=0, weights=weights, method="inverted_cdf")
            losses[place] += np.maximum(4 * (lumps[row] - stock), stock - lumps[row]).sum()
    assert losses[0] < 1.02 * losses[1]


@pytest.mark.parametrize("hours", [[""], ["0,", "1,"]])
def test_an_ensembles_spread_sets_the_width(hours):
    rng, columns, given = np.random.default_rng(0), {}, {}
    for hour, wanted in zip(hours, [1.5, 12], strict=False):
        level, spread = rng.normal(100, 15, 300), rng.uniform(0.5, 16, 300)
        columns[f"load[{hour[0]}]" if hour else "load"] = level + spread * rng.normal(size=300)
        for k, score in enumerate(stats.zscore(noise(10), ddof=1)):
            columns[f"member[{hour}{k}]"] = level + spread * rng.normal(size=300)
            given[f"member[{hour}{k}]"] = 100 + wanted * score
    outlook = sg.condition(dated(300, **columns), given, time="date")
    for name, wanted in zip([n for n in columns if "load" in n], [1.5, 12], strict=False):
        mean, spread = moments(outlook, name)
        assert mean == pytest.approx(100, abs=3) and 0.7 * wanted < spread < 1.8 * wanted


def test_an_item_of_few_weekdays_keeps_its_sales_from_before_a_pause(recwarn):
    day, sold = np.arange(300), np.random.default_rng(0).poisson(30, 300)
    selling = np.isin(day % 7, [2, 5]) & ((day < 110) | (day > 280))
    sg.condition(dated(300, sold=sold * selling), {}, time="date")
    assert not any("as over" in str(one.message) for one in recwarn)
