"""What `evaluate` tells of each row: values, duals, the two stages' costs, and what is broken."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import FARMER, demands, newsvendor, random_problem, random_rows

import scengen_pyomo as sg
from models import farmer
from scengen_pyomo.program.stochastic_program import StochasticProgram

ROUTES = ["traced", "built", "pyomo"]


def on_route(problem, route, data):
    """The same problem, made to take one route: a look at the row, or a square that is zero."""

    def build(row):
        m = problem.build({k: float(v) for k, v in row.items()} if route == "built" else row)
        if route == "pyomo":
            m.nothing = pyo.Var(bounds=(0, 0), initialize=0)
            objective = next(m.component_data_objects(pyo.Objective))
            objective.set_value(objective.expr + objective.sense * m.nothing**2)
        return m

    routed = replace(problem, build=build)
    model = StochasticProgram.of(routed, data)
    assert model.work.linear == (route != "pyomo")
    assert route == "pyomo" or model.compiler().traced == (route == "traced")
    return routed


def shop(sign=1, unit=1.0, money=1.0, most_short=None):
    """Stock is paid at the day's price and a shortage at 4. Quantities are counted in `unit`."""

    def build(row):
        m = pyo.ConcreteModel()
        m.stock = pyo.Var(bounds=(0, 90 * unit))
        m.short = pyo.Var(bounds=(0, None if most_short is None else most_short * unit))
        m.unused = pyo.Var(bounds=(row["price"], None))
        m.room = pyo.Constraint(expr=2 * m.stock <= 120 * unit)
        m.cover = pyo.Constraint(expr=(m.stock + m.short) / unit >= row["demand"])
        m.share = pyo.Expression(expr=m.short / unit / row["demand"])
        cost = money * ((row["price"] * m.stock + 4 * m.short) / unit + 7)
        m.cost = pyo.Objective(expr=sign * cost, sense=pyo.minimize if sign == 1 else pyo.maximize)
        return m

    return sg.Problem(build, ["stock"])


def days():
    data = demands(26).assign(price=np.linspace(1, 2, 26))
    return pd.concat([data, data.head(2)]).set_axis([f"day{i}" for i in range(28)])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("sign", "unit", "money"), [(1, 1, 1), (-1, 1, 1), (-1, 1e7, 1e-6)])
def test_every_route_gives_the_closed_form(route, sign, unit, money):
    data, weights = days(), np.arange(1, 29) / 406
    problem = on_route(shop(sign, unit, money), route, data)
    names = ["share", "short", "cover", "stock", "cost", "room"]
    with pytest.warns(sg.Notice, match="No dual is given for 'room'"):
        found = sg.evaluate(problem, {"stock": 30 * unit}, data, weights=weights, report=names)
    short, worth = (data.demand - 30).clip(lower=0), sign * money
    expected = {
        "share": short / data.demand,
        "short": short * unit,
        "cover": worth * 4 * (short > 0),
        "stock": 30.0 * unit,
        "cost": worth * (30 * data.price + 4 * short + 7),
        "room": np.nan,
    }
    pd.testing.assert_frame_equal(
        found.report, pd.DataFrame(expected), check_dtype=False, atol=1e-12, rtol=1e-4
    )
    assert (found.report.short > 0).sum() == (short > 0).sum()
    for result in (found, sg.evaluate(problem, {"stock": 30 * unit}, data, weights=weights)):
        assert result.first_stage_cost == pytest.approx(worth * 30 * weights @ data.price)
        assert result.recourse_cost == pytest.approx(worth * (4 * weights @ short + 7))


@pytest.mark.parametrize(("seed", "whole", "sign"), [(1, False, 1), (2, False, -1), (3, True, -1)])
def test_values_and_duals_are_those_of_pyomo_alone(seed, whole, sign):
    problem, data = random_problem(seed, False, whole, sign), random_rows(24, seed)
    decision = {"x[0]": 0.7, "x[1]": 1.1, "x[2]": 0.4}
    fast, plain = (
        sg.evaluate(on_route(problem, route, data), decision, data, report=["y", "slack", "rows"])
        for route in ROUTES[:2]
    )
    pd.testing.assert_frame_equal(fast.report, plain.report)
    rows = np.flatnonzero(np.isfinite(fast.values))[:5]
    assert len(rows) == 5
    for row in rows:
        m, found = problem.build(data.iloc[row].to_dict()), fast.report.iloc[row]
        for variable in [*m.x.values(), *(m.y.values() if whole else ())]:
            variable.domain = pyo.Reals
            variable.fix((decision | found.to_dict())[variable.name])
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        pyo.SolverFactory("highs").solve(m)
        assert m.cost() == pytest.approx(fast.values[row])
        theirs = [v.value for v in (*m.y.values(), *m.slack.values())]
        assert found.tolist() == pytest.approx(theirs + [m.dual[c] for c in m.rows.values()])


def test_duals_with_an_integer_second_stage_say_what_they_mean():
    with pytest.warns(sg.Notice, match="integers fixed"):
        decision = dict.fromkeys(["x[0]", "x[1]", "x[2]"], 1)
        sg.evaluate(random_problem(3, False, True, 1), decision, random_rows(2, 0), report="rows")


def test_a_quadratic_model_is_split_by_its_terms():
    def build(row):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(), pyo.Var()
        m.meet = pyo.Constraint(expr=m.x + m.y == row["demand"])
        m.cost = pyo.Objective(expr=3 * ((m.x - 1) ** 2 + m.y**2) - (m.x + 2) / 2 + m.x * m.y)
        return m

    data = demands(3)
    found = sg.evaluate(sg.Problem(build, ["x"]), {"x": 5}, data, report=["meet"])
    assert found.first_stage_cost == pytest.approx(48 - 2.5)
    assert found.report.meet.tolist() == pytest.approx((6 * (data.demand - 5) + 5).tolist(), 1e-5)


def test_the_farmers_published_second_stage():
    decision = {"acres[wheat]": 170, "acres[corn]": 80, "acres[beets]": 250}
    found = sg.evaluate(farmer.problem, decision, FARMER[1], report=["sold", "bought[c*"])
    poor, fair, good = found.report.sort_values("sold[wheat]").to_numpy().tolist()
    assert poor + fair + good == pytest.approx(
        [4000, 0, 140, 48, 5000, 0, 225, 0, 6000, 48, 310, 0]
    )
    assert (found.first_stage_cost, found.recourse_cost) == pytest.approx((108_900, -217_290))


@pytest.mark.parametrize("route", ROUTES[:2])
def test_a_closed_form_still_gives_the_split(route):
    def closed_form(decisions, rows):
        stock, (demand, price) = decisions.stock.to_numpy(), rows.to_numpy().T[:, :, None]
        return price * stock + 4 * np.maximum(demand - stock, 0) + 7

    problem = replace(on_route(shop(), route, days()), closed_form=closed_form)
    found = sg.evaluate(problem, {"stock": 30}, days())
    assert found.first_stage_cost == pytest.approx(30 * days().price.mean())


def test_expressions_that_a_trace_cannot_give_and_parts_of_some_rows_only():
    def build(row):
        m = shop().build(row)
        m.unusual = pyo.Expression(expr=pyo.Expr_if(m.short >= 1, row["demand"], -1))
        m.flagged = pyo.Expression(expr=m.stock * (2 if row.get("flag") is True else 1))
        m.undefined = pyo.Expression(expr=1 / m.short)
        if row.get("kind") == "rare":
            m.extra = pyo.Expression(expr=3 * m.stock)
        return m

    problem, data = sg.Problem(build, ["stock"]), days()

    def report(name, **more):
        return sg.evaluate(problem, {"stock": 30}, data.assign(**more), report=name).report[name]

    assert report("unusual").tolist() == data.demand.where(data.demand >= 31, -1).tolist()
    assert report("flagged", flag=[True, False] * 14).tolist() == [60, 30] * 14
    assert report("undefined").isna().tolist() == (data.demand <= 30).tolist()
    assert report("unused").tolist() == data.price.tolist()
    assert report("extra", kind=["usual"] * 27 + ["rare"]).dropna().to_dict() == {"day27": 90}
    with pytest.raises(sg.ModelError, match="Did you mean 'short'"):
        report("shrot")


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("unit", [1, 1e7])
def test_an_infeasible_decision_is_explained(route, unit):
    data = days()
    problem = on_route(shop(-1, unit, most_short=5), route, data)
    found = sg.evaluate(problem, {"stock": 30 * unit}, data, report=["short"])
    beyond = (data.demand - 35)[data.demand > 35]
    pd.testing.assert_frame_equal(found.violations, beyond.to_frame("cover"))
    assert found.report.short.isna().tolist() == (data.demand > 35).tolist()
    assert f"in {len(beyond)} rows, by up to {beyond.max():g} at index {beyond.idxmax()}" in repr(
        found
    )
    assert not found.broken_rules
    with pytest.warns(sg.Notice, match="first-stage constraint 'room'"):
        found = sg.evaluate(problem, {"stock": 65 * unit}, data)
    assert found.violations.room.tolist() == pytest.approx([10 * unit] * 28)
    assert found.broken_rules == ("room",) and "(a first-stage constraint)" in repr(found)
    found = sg.evaluate(problem, {"stock": -2 * unit}, data)
    assert found.violations["bounds of stock"].tolist() == pytest.approx([2 * unit] * 28)


@pytest.mark.parametrize(("seed", "whole"), [(0, False), (0, True), (5, False)])
def test_the_amounts_are_just_enough(seed, whole):
    problem, data = random_problem(seed, False, whole, 1), random_rows(30, seed)
    data["c"] -= 14
    decision = {"x[0]": 3, "x[1]": 0, "x[2]": 3}
    broken = sg.evaluate(problem, decision, data).violations
    broken = broken.reindex(columns=[f"rows[{i}]" for i in range(3)], fill_value=0)

    def eased(row):
        m = problem.build(row)
        for rule in m.rows.values():
            rule.set_value(rule.body + row[rule.name] >= rule.lower)
        return m

    assert len(broken) > 3
    for share, infeasible in ((1, 0), (0.99, len(broken))):
        rows = data.join(share * broken, how="inner")
        assert (
            sg.evaluate(replace(problem, build=eased), decision, rows).infeasible_rows == infeasible
        )


def test_a_fraction_and_crossed_bounds_are_named():
    found = sg.evaluate(newsvendor(whole=True), {"stock": 2.25}, demands(3))
    assert found.violations.to_dict("list") == {"domain of stock": [0.25] * 3}
    data = pd.DataFrame({"a": [1, -3.5], "b": 0.5, "c": 20})
    decision = dict.fromkeys(["x[0]", "x[1]", "x[2]"], 1)
    found = sg.evaluate(random_problem(0, False, False, 1), decision, data)
    assert found.violations.to_dict("index") == {1: {f"bounds of y[{j}]": 1.5 for j in range(3)}}


def test_no_value_with_foresight_or_lost_probabilities():
    staged = replace(shop(), later_stages=[sg.Stage(sees=["price"], decides=["unused"])])
    with pytest.raises(sg.ModelError, match="simulate"):
        sg.evaluate(staged, {"stock": 1}, days())
    with pytest.raises(sg.ModelError, match="simulate"):
        sg.outcomes(staged, [{"stock": 1}], days())

    def build(row):
        m = shop().build(row)
        m._mpisppy_probability = row["price"] / 42
        return m

    with pytest.raises(sg.ModelError, match="probabilities of their own"):
        sg.evaluate(sg.Problem(build, ["stock"]), {"stock": 1}, days())
