"""The data's identities hold in new rows: those of `copula`, `annealing` and `condition`."""

import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scengen_pyomo as sg
from scengen_pyomo.data.equations import find_equations

ROWS = 300


def parts(rng, width=3, whole=False):
    level = rng.gamma(4, 1, (ROWS, 1)) * np.linspace(0.5, 3, width)
    values = rng.poisson(level) if whole else rng.gamma(3, level)
    return pd.DataFrame(values).add_prefix("x")


def with_total(data):
    return data.assign(total=data.sum(axis=1))


def total_misses(made):
    return made.filter(like="x").sum(axis=1) - made["total"]


def one_misses(made):
    return made.filter(like="x").sum(axis=1) - 1


def crossed(rng):
    cells = rng.poisson(rng.gamma(2, 2, (ROWS, 1, 1)), (ROWS, 3, 3))
    sums = [cells.reshape(ROWS, 9), cells.sum(axis=1), cells.sum(axis=2), cells.sum(axis=(1, 2))]
    return pd.DataFrame(np.column_stack(sums))


def crossed_misses(made):
    values = made.to_numpy()
    cells = values[:, :9].reshape(-1, 3, 3)
    return np.c_[cells.sum(axis=1), cells.sum(axis=2), cells.sum(axis=(1, 2))] - values[:, 9:]


# From a generator to a table, and from rows to what they miss the table's rules by.
CASES = {
    "amounts": (lambda rng: with_total(parts(rng)), total_misses),
    "counts": (lambda rng: with_total(parts(rng, 5, whole=True)), total_misses),
    "cents": (lambda rng: with_total(parts(rng).round(2)).round(2), total_misses),
    "hours": (lambda rng: with_total(parts(rng, 24, whole=True)), total_misses),
    "dry days": (
        lambda rng: with_total(parts(rng) * (rng.random((ROWS, 3)) < 0.4)),
        total_misses,
    ),
    "counts and amounts": (
        lambda rng: with_total(parts(rng, whole=True).assign(x9=rng.normal(size=ROWS))),
        total_misses,
    ),
    "shares": (
        lambda rng: pd.DataFrame(rng.dirichlet([0.3, 1, 2, 5], ROWS)).add_prefix("x"),
        one_misses,
    ),
    "one of four": (
        lambda rng: pd.get_dummies(rng.choice(4, ROWS, p=[0.1, 0.2, 0.3, 0.4]), prefix="x"),
        one_misses,
    ),
    "a flow": (
        lambda rng: parts(rng).assign(back=lambda d: -d["x0"], kind=rng.choice(["a", "b"], ROWS)),
        lambda made: made["x0"] + made["back"],
    ),
    "factors": (
        lambda rng: parts(rng, whole=True).eval("wheels = 2 * x0 + 3 * x1 + 4 * x2 + 7"),
        lambda made: made.eval("2 * x0 + 3 * x1 + 4 * x2 + 7 - wheels"),
    ),
    "rows and columns": (crossed, crossed_misses),
}


def made_by(method, data, size, **options):
    def outcomes(rows):
        numbers = rows.select_dtypes(["number", "bool"]).astype(float).fillna(0).to_numpy()
        mixes = np.random.default_rng(0).normal(size=(numbers.shape[1], 12))
        return np.maximum(numbers @ mixes, 0)

    method = sg.Annealing(moves=240) if method == "annealing" else method
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        made = sg.generate(data, size, method, outcomes=outcomes, **options)
    assert not [
        w for w in raised if "equation" in str(w.message) or not isinstance(w.message, sg.Notice)
    ]
    return made


def assert_valid(made, data):
    assert made.dtypes.equals(data.dtypes)
    for name, cells in data.select_dtypes("number").items():
        assert made[name].dropna().between(cells.min(), cells.max()).all()


@pytest.mark.parametrize("method", ["copula", "annealing"])
@pytest.mark.parametrize("case", CASES)
def test_rules_hold_and_values_stay_valid(case, method):
    table, misses = CASES[case]
    data = table(np.random.default_rng(0))
    made = made_by(method, data, 10)
    assert np.abs(misses(made.values)).max() < 1e-11
    assert_valid(made.values, data)
    if method == "copula":
        assert made.fit(data).table["mean_error"].abs().max() < 0.15


@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(-7, 7), st.booleans())
def test_any_equations_at_any_size_and_scale(seed, size, power, whole):
    rng = np.random.default_rng(seed)
    free = parts(rng, 4, whole) * (1 if whole else 10.0**power)
    factors = rng.integers(-2, 3, (4, 2))
    data = free.join((free @ factors).add_prefix("y")).sample(frac=1, axis=1, random_state=seed)
    weights = rng.gamma(2, size=ROWS)
    made = made_by(sg.Copula(refine=size < 8), data, size, weights=weights)
    misses = made.values[free.columns].to_numpy() @ factors - made.values[["y0", "y1"]].to_numpy()
    assert np.abs(misses).max() <= 1e-12 * free.max(axis=None)
    assert_valid(made.values, data)
    if not whole:
        means = np.average(data, axis=0, weights=weights)
        error = made.probabilities @ made.values.to_numpy() - means
        assert (np.abs(error) <= 1e-3 * data.std()).all()


@pytest.mark.parametrize(
    ("change", "tolerance"),
    [
        (lambda data: data.astype("float32"), 1e-4),
        (lambda data: data.convert_dtypes(), 1e-11),
        (lambda data: data.map(lambda value: Decimal(f"{value:.2f}")), 1e-11),
        (lambda data: (data * 100).round().astype("Int32"), 0),
        (lambda data: (data * 100).round().astype("uint16"), 0),
    ],
)
def test_every_type_of_number(change, tolerance):
    data = change(CASES["cents"][0](np.random.default_rng(0)))
    made = made_by("copula", data, 6).values
    assert np.abs(total_misses(made.astype(float))).max() <= tolerance
    assert_valid(made, data)


@pytest.mark.parametrize("method", ["copula", "annealing"])
@pytest.mark.parametrize(("whole", "digits"), [(1, 2), (1, 4), (1, 6), (100, 0), (100, 1)])
def test_rounded_shares_miss_by_no_more_than_the_data(method, whole, digits):
    rng = np.random.default_rng(0)
    shares = (whole * CASES["shares"][0](rng)).round(digits)
    data = shares.assign(price=rng.gamma(3, size=ROWS).round(2))
    made = made_by(method, data, 8).values[shares.columns]
    assert (made.sum(axis=1) - whole).abs().max() <= 1.001 * (
        shares.sum(axis=1) - whole
    ).abs().max()
    assert_valid(made, shares)


@pytest.mark.parametrize("method", ["copula", "annealing"])
@pytest.mark.parametrize("skipped", [False, True])
def test_with_missing_cells_and_a_pinned_row(method, skipped):
    data = parts(np.random.default_rng(0))
    holed = data.assign(x1=data["x1"].mask(np.arange(ROWS) % 3 == 0))
    holed["total"] = (holed if skipped else data).sum(axis=1)
    made = made_by(method, holed, 9, missing="keep", pin=[1]).values
    tied = made if skipped else made.dropna()
    assert 0 < made["x1"].isna().sum() < 6 and np.abs(total_misses(tied)).max() < 1e-11
    assert (made == holed.loc[1]).all(axis=1).any()


def test_more_columns_than_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {f"{site}[{hour}]": rng.gamma(3, size=30) for site in ("a", "b") for hour in range(24)}
    )
    sums = {f"both[{hour}]": data[f"a[{hour}]"] + data[f"b[{hour}]"] for hour in range(24)}
    made = made_by("copula", data.assign(**sums), 4).values.to_numpy().reshape(4, 3, 24)
    assert made[:, 0] + made[:, 1] == pytest.approx(made[:, 2], rel=1e-12)


def test_a_rule_among_the_columns_that_keep_their_margins():
    data = with_total(parts(np.random.default_rng(0))).assign(price=np.arange(ROWS))
    made = made_by(sg.Copula(margins={"price": [1, 2, 3, 4]}), data, 4).values
    assert sorted(made["price"]) == [1, 2, 3, 4] and np.abs(total_misses(made)).max() < 1e-11


@given(st.integers(0, 10**6), st.integers(2, 60), st.integers(2, 40))
def test_no_rule_is_made_up(seed, rows, width):
    rng = np.random.default_rng(seed)
    common = rng.normal(size=(rows, 1))
    assert not find_equations(pd.DataFrame(common + 0.01 * rng.normal(size=(rows, width))))
    assert not find_equations(pd.DataFrame(rng.poisson(20 * np.exp(common), (rows, width))))


def test_one_row_that_breaks_it_makes_it_no_rule():
    data = with_total(pd.DataFrame(np.random.default_rng(0).poisson(5, (20_000, 3))))
    assert [rule.exact for rule in find_equations(data)] == [True]
    data.loc[12_345, "total"] += 5
    assert not find_equations(data)


@pytest.mark.parametrize("method", ["copula", sg.Annealing(moves=240)])
def test_a_model_with_a_balance_stays_feasible(method):
    def build(row):
        m = pyo.ConcreteModel()
        m.stock = pyo.Var(within=pyo.NonNegativeReals)
        m.bought = pyo.Var(within=pyo.NonNegativeReals)
        m.sent = pyo.Var(range(3))
        m.served = pyo.Constraint(range(3), rule=lambda m, i: m.sent[i] == row[f"x{i}"])
        m.balance = pyo.Constraint(expr=sum(m.sent.values()) == row["total"])
        m.cover = pyo.Constraint(expr=m.stock + m.bought >= row["total"])
        m.cost = pyo.Objective(expr=m.stock + 4 * m.bought)
        return m

    problem, data = sg.Problem(build, ["stock"]), with_total(parts(np.random.default_rng(0)))
    stock = sg.solve(problem, sg.generate(data, 10, method, problem=problem)).decision["stock"]
    assert (data["total"] <= stock).mean() == pytest.approx(0.75, abs=0.1)


def shop_days():
    rng = np.random.default_rng(0)
    heat, sky = (
        rng.normal(size=ROWS),
        rng.choice(["sun", "cloud", "storm"], ROWS, p=[0.5, 0.3, 0.2]),
    )
    tea, ice = (rng.poisson(size * np.exp(heat / 3)) for size in (20, 30))
    flow = rng.normal(heat, 2)
    days = {
        "date": pd.date_range("2024-01-01", periods=ROWS),
        "heat": heat,
        "sky": sky,
        "tea": tea,
        "ice": ice,
        "total": tea + ice,
        "served": rng.binomial(tea, 0.95),
        "price": rng.uniform(2, 4, ROWS).round(2),
        "cost": rng.gamma(9, 4, ROWS),
        "bought": flow.clip(min=0),
        "sold": (-flow).clip(min=0),
        "boats": rng.gamma(20, 1, ROWS) * (sky != "storm"),
    }
    return pd.DataFrame(days).eval("revenue = price * ice").eval("profit = revenue - cost")


def assert_shop_identities(rows):
    assert (rows["total"] == rows["tea"] + rows["ice"]).all()
    assert (rows["served"] <= rows["tea"]).all()
    assert np.allclose(rows["revenue"], rows["price"] * rows["ice"], rtol=1e-8)
    assert np.allclose(rows["profit"], rows["revenue"] - rows["cost"], atol=1e-8)
    assert not (rows["bought"] * rows["sold"]).any()
    assert not rows["boats"][rows["sky"] == "storm"].any()


@pytest.fixture(scope="module")
def hot_day():
    return sg.condition(shop_days(), {"heat": 1.5}, time="date")


def test_a_forecast_is_repaired_and_loses_no_rows_by_it(hot_day):
    assert_shop_identities(hot_day.values)
    assert len(hot_day) > 0.85 * ROWS  # The first tenth has no forecast errors to lend.
    assert hot_day.probabilities @ hot_day.values["ice"] == pytest.approx(30 * np.exp(0.5), rel=0.1)


@pytest.mark.parametrize("size", [3, 12, 150])
@pytest.mark.parametrize("method", ["copula", "annealing"])
def test_generate_keeps_what_condition_kept(hot_day, method, size):
    made = made_by(method, hot_day, size)
    assert_shop_identities(made.values)
    assert_valid(made.values, hot_day.values)
    if method == "copula" and size > 3:
        assert made.fit(hot_day).table["mean_error"].abs().max() < 0.2


def test_parts_give_way_where_their_total_meets_a_known_capacity():
    rng = np.random.default_rng(0)
    wanted, capacity = parts(rng), rng.uniform(20, 120, ROWS)
    served = wanted.mul(np.minimum(1, capacity / wanted.sum(axis=1)), axis=0)
    days = served.assign(total=np.minimum(served.sum(axis=1), capacity), capacity=capacity)
    forecast = sg.condition(days, {"capacity": 25})
    assert len(forecast) > 0.85 * ROWS
    for rows in (forecast.values, made_by("copula", forecast, 10).values):
        assert rows["total"].max() <= 25 and np.abs(total_misses(rows)).max() < 1e-9


def test_a_forecast_with_missing_cells_keeps_each_complete_sum():
    rng = np.random.default_rng(0)
    days = with_total(parts(rng, whole=True)).assign(
        level=lambda d: d["total"] + rng.normal(size=ROWS)
    )
    days["x1"] = days["x1"].mask(np.arange(ROWS) % 5 == 0)
    forecast = sg.condition(days, {"level": 30}, missing="keep")
    for rows in (forecast.values, made_by("copula", forecast, 10, missing="keep").values):
        assert rows["x1"].hasnans and not total_misses(rows.dropna()).any()


def test_a_very_wide_table_keeps_its_sums_and_copies():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(820, 900))).add_prefix("x")
    (copy,) = find_equations(wide.assign(copy=3 - 2 * wide["x7"]))
    assert copy.names == ("x7", "copy") and copy.exact
    few = wide.iloc[:, :30]
    sums = (few + np.roll(few, step, axis=1) for step in range(1, 30))
    assert len(find_equations(pd.concat([few, *sums], axis=1, ignore_index=True))) == 29 * 30


def test_a_scenario_that_cannot_be_repaired_becomes_a_real_row():
    rng = np.random.default_rng(0)
    price, budget = rng.uniform(2, 4, ROWS), rng.uniform(60, 70, ROWS)
    count = np.minimum(rng.poisson(25, ROWS), budget // price).astype(int)
    days = pd.DataFrame({"price": price, "count": count, "paid": price * count, "budget": budget})
    days = days.assign(
        shop=pd.Categorical(rng.choice(["a", "b"], ROWS)), heat=rng.normal(size=ROWS)
    )
    with pytest.warns(sg.Notice, match="did not help"):
        forecast = sg.condition(days, {"heat": 0})
    made = made_by("copula", forecast, 200).values
    assert np.allclose(made["paid"], made["price"] * made["count"], rtol=1e-8)
    assert (made["paid"] <= made["budget"]).all()
    assert len(made.merge(forecast.values)) > 0
    assert_valid(made, forecast.values)
