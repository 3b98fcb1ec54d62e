"""Models that tempt a solver into a wrong number: scale, big M, odd components, workers."""

import itertools
import shutil
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import demands, newsvendor, newsvendor_costs, rented_peak
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

import scengen_pyomo as sg

OTHER_SOLVERS = [
    pytest.param(name, marks=pytest.mark.skipif(not shutil.which(program), reason="not installed"))
    for name, program in (("cbc", "cbc"), ("glpk", "glpsol"))
]


def in_money(unit, where):
    """The newsvendor with a budget of 40, and with money in the objective or all over the model."""

    def build(row):
        m = newsvendor().build(row)
        m.budget = pyo.Constraint(expr=unit * m.stock <= unit * 40)
        m.cost.expr *= unit
        if where == "variables":
            m.spent, m.lost = pyo.Var(bounds=(0, 99 * unit)), pyo.Var(within=pyo.NonNegativeReals)
            m.spending = pyo.Constraint(expr=m.spent == unit * m.stock)
            m.losing = pyo.Constraint(expr=m.lost >= 4 * unit * m.short)
            m.cost.expr = m.spent + m.lost
        return m

    return sg.Problem(build, ["stock", "spent"] if where == "variables" else ["stock"])


@pytest.mark.parametrize("where", ["costs", "variables"])
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_answer_does_not_depend_on_the_unit_of_money(unit, where):
    problem, data = in_money(unit, where), demands(30)
    stocks = np.append(data["demand"][data["demand"] < 40], 40)
    costs = newsvendor_costs(stocks, data["demand"])
    best = costs.mean(axis=0).min()
    for method in ("ef", "lshaped", "auto", "ph"):
        solution = sg.solve(problem, data, method)
        assert solution.objective / unit == pytest.approx(best, rel=1e-3), method
        assert solution.bound / unit <= best * (1 + 1e-7) and solution.gap <= 1e-3
    decision = {"stock": 20.0} | ({"spent": 20 * unit} if where == "variables" else {})
    found = sg.outcomes(problem, [decision, decision | {"stock": 40.1}], data) / unit
    assert found[:, :1] == pytest.approx(newsvendor_costs([20], data["demand"]))
    assert np.isinf(found[:, 1]).all()
    careful = (costs.mean(axis=0) + np.sort(costs, axis=0)[-3:].mean(axis=0)).min()
    assert sg.solve(problem, data, risk=sg.CVaR(1, 0.9)).objective / unit == pytest.approx(careful)


def test_costs_times_probabilities_stay_above_the_tolerance():
    def build(row):
        m = pyo.ConcreteModel()
        m.x, m.sold = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(bounds=(0, row["d"]))
        m.have = pyo.Constraint(expr=m.sold <= m.x)
        m.gain = pyo.Objective(expr=3e-4 * m.sold - 1e-4 * m.x, sense=pyo.maximize)
        return m

    d = np.linspace(1e5, 1e6, 5000)
    best = np.mean(3e-4 * np.minimum(d, d[3333])) - 1e-4 * d[3333]
    assert sg.solve(sg.Problem(build, ["x"]), pd.DataFrame({"d": d})).objective == pytest.approx(
        best
    )


def rush_order(big, first=("x",), padding=0):
    def build(row):
        m = pyo.ConcreteModel()
        m.x, m.rush = pyo.Var(bounds=(0, 4)), pyo.Var(within=pyo.NonNegativeReals)
        m.order = pyo.Var(within=pyo.Binary)
        m.meet = pyo.Constraint(expr=m.x + m.rush >= row["d"])
        m.link = pyo.Constraint(expr=m.rush <= big * m.order)
        m.pad = pyo.Var(range(padding), bounds=(0, 1))  # Enough of these go past our own kernel.
        m.pads = pyo.Constraint(range(padding), rule=lambda m, i: m.pad[i] <= m.x)
        m.cost = pyo.Objective(expr=m.x + m.rush + 100 * m.order)
        return m

    return sg.Problem(build, first)


@pytest.mark.parametrize("padding", [0, 700])
@pytest.mark.parametrize("big", [1e5, 1e8, 1e11])
def test_a_tiny_binary_opens_no_link(big, padding):
    data = pd.DataFrame({"d": [4.005, 3.0]})
    values = sg.evaluate(rush_order(big, padding=padding), {"x": 4}, data).values
    assert values == pytest.approx([104.005, 4])
    nearly_shut = {"x": 4, "order": 1e-7}
    values = sg.evaluate(rush_order(big, ("x", "order"), padding), nearly_shut, data).values
    assert values == pytest.approx([np.inf, 4])


@pytest.mark.parametrize("solver", ["highs", *OTHER_SOLVERS])
def test_a_big_m_in_the_extensive_form(solver):
    data = pd.DataFrame({"d": 4 + np.linspace(0.001, 0.009, 60 if solver == "highs" else 3)})
    for first in (["x"], ["x", "order"]):
        solution = sg.solve(rush_order(1e8, first), data, solver=solver)
        assert solution.objective == pytest.approx(104.005, rel=1e-5)


def small(change):
    """Maximise x + a + b + d, within what `change` adds."""

    def build(row):
        m = pyo.ConcreteModel()
        m.x, m.a, m.b = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 5))
        m.gain = pyo.Objective(expr=m.x + m.a + m.b + row["d"], sense=pyo.maximize)
        change(m)
        return m

    return sg.Problem(build, ["x"])


def complementary(m):
    m.either = Complementarity(expr=complements(m.a >= 0, m.b >= 0))


def disjoint(m):
    m.either = Disjunction(expr=[[m.a <= 0], [m.b <= 0]])


def ordered(m):
    m.pair = pyo.Reference([m.a, m.b])
    m.either = pyo.SOSConstraint(var=m.pair, sos=1)


def piecewise(m):
    m.curve = pyo.Piecewise(
        m.b, m.a, pw_pts=[0, 1, 4, 5], f_rule=[5, 1, 0.5, 0], pw_constr_type="EQ"
    )


def piped(m):
    m.out, m.into = Port(initialize={"flow": m.a}), Port(initialize={"flow": 5 - m.b})
    m.pipe = Arc(source=m.out, destination=m.into)


def logical(m):
    m.on = pyo.BooleanVar([0, 1])
    m.bit = pyo.Var([0, 1], within=pyo.Binary)
    m.links = pyo.ConstraintList()
    for i, flow in enumerate([m.a, m.b]):
        m.on[i].associate_binary_var(m.bit[i])
        m.links.add(flow <= 5 * m.bit[i])
    m.either = pyo.LogicalConstraint(expr=pyo.atmost(1, m.on))


ROWS = pd.DataFrame({"d": [1.0, 3.0]})


@pytest.mark.parametrize("change", [complementary, disjoint, ordered, piecewise, piped, logical])
def test_a_component_with_a_standard_form_is_kept(change):
    for method in ("ef", "ph"):
        assert sg.solve(small(change), ROWS, method).objective == pytest.approx(8)
    many = pd.DataFrame({"d": np.arange(26.0)})
    assert sg.evaluate(small(change), {"x": 0}, many).values == pytest.approx(5 + many["d"])


ELSEWHERE = pyo.ConcreteModel()
ELSEWHERE.y, ELSEWHERE.need = pyo.Var(bounds=(0, 9)), pyo.Param(mutable=True, initialize=0)


def foreign(m):
    m.tie = pyo.Constraint(expr=m.a <= ELSEWHERE.y)


def stepped(m):
    m.sizes = pyo.RangeSet(0.5, 9.5, 1)
    m.a.domain = m.sizes


def differential(m):
    from pyomo.dae import ContinuousSet, DerivativeVar

    m.t = ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.t)
    m.rate = DerivativeVar(m.level)


def bilinear(m):
    m.product = pyo.Constraint(expr=m.a * m.b <= 1)


def whole_and_square(m):
    m.a.domain = pyo.Integers
    m.gain.expr -= m.b**2


@pytest.mark.parametrize("method", ["ef", "ph", "auto"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (foreign, "'y', which belongs to another model"),
        (stepped, "domain of 'a'"),
        (differential, "DerivativeVar 'rate'.*Discretise"),
        (bilinear, "'product', which is not linear.*scip"),
        (whole_and_square, "quadratic objective together with the integer variable 'a'"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(change, message, method):
    with pytest.raises(sg.ScengenError, match=message):
        sg.solve(small(change), ROWS, method)


@pytest.mark.parametrize("method", ["ef", "ph"])
def test_a_parameter_of_another_model_keeps_each_rows_value(method):
    def build(row):
        ELSEWHERE.need = row["demand"]
        return newsvendor().build({"demand": ELSEWHERE.need})

    data = pd.DataFrame({"demand": [40.0, 30, 20, 10]})
    found = sg.solve(sg.Problem(build, ["stock"]), data, method)
    assert found.objective == pytest.approx(40, rel=1e-3)


def test_a_wrapped_creators_probabilities_are_not_lost():
    def build(row):
        m = newsvendor().build(row)
        m._mpisppy_probability = 0.9 if row["demand"] == 10 else 0.1
        return m

    problem, data = sg.Problem(build, ["stock"]), pd.DataFrame({"demand": [10, 100]})
    with pytest.raises(sg.ModelError, match="from_mpisppy"):
        sg.solve(problem, data)
    assert sg.solve(problem, data.assign(probability=[0.9, 0.1])).objective == pytest.approx(46)


PENALTY = 1.0


def squared(row):
    m = newsvendor().build(row)
    m.cost.expr = m.stock + PENALTY * m.short**2
    return m


@pytest.mark.slow
def test_workers_value_the_model_as_it_is_now(monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "PENALTY", 10.0)
    data = demands(200)
    found = sg.evaluate(sg.Problem(squared, ["stock"]), {"stock": 0}, data).values
    assert found == pytest.approx(10 * data["demand"] ** 2, rel=1e-5)


def market_split(sign):
    """Easy to find a decision for and very hard to prove. One decision is planted to miss by 0."""
    rng = np.random.default_rng(0)
    shares = rng.integers(1, 100, (6, 50))
    targets = (shares @ rng.integers(0, 2, 50)).tolist()

    def build(row):
        m = pyo.ConcreteModel()
        m.x, m.miss = pyo.Var(range(50), within=pyo.Binary), pyo.Var(range(6), bounds=(0, None))
        m.rules = pyo.ConstraintList()
        for i, way in itertools.product(range(6), (1, -1)):
            m.rules.add(
                way * (sum(int(s) * m.x[j] for j, s in enumerate(shares[i])) - targets[i])
                <= m.miss[i]
            )
        m.cost = pyo.Objective(expr=sign * (row["d"] + sum(m.miss.values())), sense=sign)
        return m

    return sg.Problem(build, ["x"])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("solver", ["highs", *OTHER_SOLVERS])
def test_a_limit_leaves_a_decision_and_a_true_bound(solver, sign):
    problem, row = market_split(sign), pd.DataFrame({"d": [100.0]})
    for limit, status in (({"time_limit": 1}, "time limit"), ({"gap": 0.6}, "optimal")):
        solution = sg.solve(problem, row, solver=solver, **limit)
        assert solution.status == status
        assert 40 <= sign * solution.bound <= 100 + 1e-6 <= sign * solution.objective
        assert (
            sign * sg.evaluate(problem, solution.decision, row).mean
            <= sign * solution.objective + 1e-4
        )


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("solver", ["highs", *OTHER_SOLVERS])
def test_infeasible_and_unbounded_are_told_apart_and_explained(solver, whole):
    def build(row):
        m = newsvendor(hard=True, whole=whole).build(row)
        m.room = pyo.Constraint(expr=m.stock * row["tight"] <= 20)
        m.cost.expr *= row["sense"]
        return m

    problem, data = sg.Problem(build, ["stock"]), pd.DataFrame({"demand": [5, 30, 10]})
    with pytest.raises(
        sg.SolveError,
        match=r"infeasible.*'cover' in scenario 2.*'room'|'room'.*'cover' in scenario 2",
    ):
        sg.solve(problem, data.assign(tight=1, sense=1), solver=solver)
    with pytest.raises(sg.SolveError, match=r"unbounded.*raising 'stock'"):
        sg.solve(problem, data.assign(tight=-1, sense=-1), solver=solver)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("solver", OTHER_SOLVERS)
def test_other_solvers_reach_the_optimum_in_both_senses(solver, sign):
    data = demands(4) * np.pi * 100
    for method, hard in (("ef", True), ("ef", False), (sg.PH(max_iterations=4), False)):
        problem = newsvendor(sign, hard)
        best = sign * sg.solve(problem, data).objective
        found = sg.solve(problem, data, method, solver=solver)
        assert sign * found.bound <= best * (1 + 1e-6) <= sign * found.objective * (1 + 2e-6)
        assert sg.evaluate(problem, found.decision, data).mean == pytest.approx(found.objective)


def test_a_search_that_ends_at_its_node_limit_is_not_called_infeasible():
    def build(row):
        m = market_split(1).build(row)
        m.miss.setub(0)
        return m

    from scengen_pyomo.algorithms.ef import optimum
    from scengen_pyomo.program.stochastic_program import StochasticProgram

    found = optimum(StochasticProgram.of(sg.Problem(build, ["x"]), ROWS.head(1)), quick=True)
    assert found.decision is None and np.isnan(found.cost) and found.bound <= 1 + 1e-9


def by_both_flags(row):
    match row["holiday"], row["snow"]:
        case True, True:
            return 3 * row["demand"]
    return row["demand"]


def by_type(row):
    return row["demand"] * (3 if type(row["holiday"]) is bool and row["demand"] == 77 else 1)


@pytest.mark.parametrize("need", [by_both_flags, by_type])
def test_a_rare_branch_on_identity_or_type_is_taken(need):
    days = np.arange(200)
    data = pd.DataFrame({"demand": 20.0 + days, "holiday": days % 19 == 0, "snow": days % 11 == 2})
    data.loc[0, "holiday"] = False
    problem = sg.Problem(lambda row: newsvendor().build({"demand": need(row)}), ["stock"])
    needs = np.array([need(row) for row in data.to_dict("records")])
    assert (needs != data["demand"]).sum() == 1
    found = sg.evaluate(problem, {"stock": 30}, data).mean
    assert found == pytest.approx(30 + 4 * np.maximum(needs - 30, 0).mean())


NON_NEGATIVE = pyo.NonNegativeReals


@pytest.mark.parametrize("method", ["ef", "lshaped", "auto"])
@pytest.mark.parametrize("penalty", [1e3, 1e7, 1e9])
def test_real_costs_count_beside_many_large_penalties(penalty, method):
    loads = np.random.default_rng(1).uniform(5, 60, (6, 30)).round(1)
    rented = np.maximum(loads.max(axis=1) - np.arange(81)[:, None], 0).mean(axis=1)
    best = (np.arange(81) + 3 * rented).min()
    found = sg.solve(rented_peak(penalty), pd.DataFrame(loads).add_prefix("h"), method)
    assert found.objective == pytest.approx(best, rel=2e-4) and found.bound <= best + 1e-6


@pytest.mark.parametrize("compilation", ["auto", "off"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_budget_on_the_objective_itself_holds(sign, compilation):
    def build(row):
        m = newsvendor().build(row)
        m.del_component(m.cost)
        m.money = pyo.Objective(expr=sign * (3000 * m.stock + 4000 * m.short), sense=sign)
        m.budget = pyo.Constraint(expr=sign * m.money <= 135_000)
        return m

    # In the last row 3000 stock + 4000 (40 - stock) <= 135000, so the stock is at least 25.
    problem = sg.Problem(build, ["stock"], compilation=compilation)
    data = pd.DataFrame({"demand": [10.0, 20.0, 40.0]})
    for method, risk in (("ef", None), ("auto", None), ("ph", None), ("ef", sg.CVaR(0.01, 0.5))):
        found = sg.solve(problem, data, method, risk=risk)
        assert found.decision["stock"] == pytest.approx(25, rel=2e-2), method
        assert sign * found.bound <= 95_001 or risk
    found = sg.evaluate(problem, {"stock": 20}, data)
    assert found.violations.sum().sum() > 0 and np.isinf(found.values).tolist() == [0, 0, 1]


@pytest.mark.parametrize("curved", [False, True])
def test_deactivated_objectives_in_a_weighted_sum(curved):
    def build(row):
        m = pyo.ConcreteModel()
        m.stock, m.rush = pyo.Var(within=NON_NEGATIVE), pyo.Var(within=NON_NEGATIVE)
        m.balance = pyo.Constraint(expr=m.stock + m.rush == row["demand"])
        m.goals = pyo.Objective([0, 1], rule={0: m.stock + 2 * m.rush, 1: m.rush})
        m.goals.deactivate()
        m.spare = pyo.Var(bounds=(0, 1))
        m.cost = pyo.Objective(expr=m.goals[0] + 3 * m.goals[1] + int(curved) * m.spare**2)
        return m

    demand = np.array([2e8, 7e8])
    found = sg.evaluate(
        sg.Problem(build, ["stock"]), {"stock": 1e8}, pd.DataFrame({"demand": demand})
    )
    assert found.values == pytest.approx(1e8 + 5 * (demand - 1e8))


@pytest.mark.parametrize("method", ["ef", "lshaped", "auto"])
@pytest.mark.parametrize("odd", [1e13, 1e-13])
def test_one_odd_cell_does_not_set_the_units_of_the_other_rows(odd, method):
    def build(row):
        m = pyo.ConcreteModel()
        m.stock, m.sold, m.lost = (pyo.Var(within=NON_NEGATIVE) for _ in range(3))
        m.shelf = pyo.Constraint(expr=m.sold <= m.stock)
        m.market = pyo.Constraint(expr=m.sold + m.lost == row["demand"])
        m.gain = pyo.Objective(expr=5 * m.sold - 2 * m.stock, sense=pyo.maximize)
        return m

    demand = np.append(odd, demands(35)["demand"])
    gains = [5 * np.minimum(demand, stock).mean() - 2 * stock for stock in demand[1:]]
    found = sg.solve(sg.Problem(build, ["stock"]), pd.DataFrame({"demand": demand}), method)
    assert found.objective == pytest.approx(max(gains), rel=2e-4)


def with_square(square, sign=1):
    def build(row):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, row["d"]))
        m.cost = pyo.Objective(expr=sign * (square(m.x, m.y) - 6 * m.y), sense=sign)
        return m

    return sg.Problem(build, ["x"])


@pytest.mark.parametrize("method", ["ef", "auto", "ph"])
@pytest.mark.parametrize(
    "square", [lambda x, y: -x * y, lambda x, y: x**2 - y**2, lambda x, y: (x + y) ** 2 + x * y]
)
def test_a_quadratic_objective_that_is_not_convex_is_refused(square, method):
    with pytest.raises(sg.SolveError, match=r"not convex.*'y'.*global solver"):
        sg.solve(with_square(square), ROWS, method)
    with pytest.raises(sg.SolveError, match="not concave"):
        sg.solve(with_square(square, -1), ROWS, method)


def test_a_convex_one_is_solved_and_so_is_one_that_a_decision_makes_linear():
    # With x at 0, the best y is 3 / 4 in both rows.
    convex = with_square(lambda x, y: (x + 2 * y) ** 2)
    assert sg.solve(convex, ROWS).objective == pytest.approx(-9 / 4, rel=1e-5)
    bilinear = with_square(lambda x, y: -x * y)
    assert sg.evaluate(bilinear, {"x": 2}, ROWS).values == pytest.approx([-8, -24])


@pytest.mark.parametrize("method", ["ef", "auto", "ph"])
def test_cvar_of_a_quadratic_objective_is_refused_in_the_users_terms(method):
    with pytest.raises(sg.SolveError, match="CVaR of an objective that is not linear") as raised:
        sg.solve(with_square(lambda x, y: y**2), ROWS, method, risk=sg.CVaR())
    assert "_cvar" not in str(raised.value)


@pytest.mark.parametrize(("unit", "money"), [(1e7, 1), (1, 1e-8), (1e-6, 1e5)])
def test_a_quadratic_model_does_not_depend_on_its_units(unit, money):
    def build(row):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(bounds=(0, 9 * unit)), pyo.Var()
        m.gap = pyo.Constraint(expr=m.y == row["d"] - m.x / unit)
        m.cost = pyo.Objective(expr=money * (m.y**2 + m.x / unit))
        return m

    found = sg.solve(sg.Problem(build, ["x"]), ROWS)
    assert found.decision["x"] / unit == pytest.approx(1.5, rel=1e-4)
    assert found.objective / money == pytest.approx(2.75, rel=1e-5)


def test_the_search_for_a_cause_ends_with_its_clock(monkeypatch):
    from scengen_pyomo.program import diagnosis

    problem = small(lambda m: m.add_component("tight", pyo.Constraint(expr=m.a + m.b >= 11)))
    with pytest.raises(sg.SolveError, match="'tight'"):
        sg.solve(problem, ROWS, time_limit=5)
    limits = []
    monkeypatch.setattr(
        diagnosis, "_conflict", lambda form, clock: limits.append(clock.limit) or ""
    )
    for method in ("ef", "auto"):
        with pytest.raises(sg.SolveError, match="infeasible"):
            sg.solve(problem, ROWS, method, time_limit=0.2)
    assert limits == [0.5, 0.5]


@pytest.mark.parametrize("unit", [1e-5, 1e3, 1e5, 1e6])
def test_a_squared_distance_in_large_or_small_numbers(unit):
    def build(row):
        m = pyo.ConcreteModel()
        m.made, m.sent = pyo.Var(within=NON_NEGATIVE), pyo.Var(within=NON_NEGATIVE)
        m.have = pyo.Constraint(expr=m.sent <= m.made)
        m.cost = pyo.Objective(expr=m.made + 0.1 / unit * (m.sent - row["d"]) ** 2)
        return m

    # The cost's slope is 1 - 0.2 times the mean shortfall, which is 0 where 130 are made.
    problem, data = sg.Problem(build, ["made"]), pd.DataFrame({"d": unit * np.array([70, 140])})
    assert sg.solve(problem, data).objective / unit == pytest.approx(135, rel=1e-5)
    found = sg.evaluate(problem, {"made": 100 * unit}, data, report=["have"])
    assert found.values / unit == pytest.approx([100, 260], rel=1e-5)
    assert found.report["have"].tolist() == pytest.approx([0, -8], abs=1e-4)


def test_cuts_too_steep_for_highs_are_refused_and_auto_goes_on():
    def build(row):
        m = pyo.ConcreteModel()
        m.open, m.flow = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 9))
        m.short = pyo.Var(within=NON_NEGATIVE)
        m.link = pyo.Constraint(expr=m.flow <= 1e12 * m.open)
        m.meet = pyo.Constraint(expr=m.flow + m.short == row["d"])
        m.cost = pyo.Objective(expr=1e7 * m.open + m.flow + 1e6 * m.short)
        return m

    problem = sg.Problem(build, ["open"])
    with pytest.raises(sg.SolveError, match=r"big Ms or penalties smaller.*auto"):
        sg.solve(problem, ROWS, "lshaped")
    assert sg.solve(problem, ROWS, "auto").objective == pytest.approx(2e6)


@pytest.mark.parametrize("solver", OTHER_SOLVERS)
def test_another_solver_is_not_taken_at_its_word_that_there_is_no_optimum(solver):
    data = demands(30)
    data.loc[7, "demand"] = 1e11
    best = newsvendor_costs(data["demand"], data["demand"]).mean(axis=0).min()
    assert sg.solve(newsvendor(), data, solver=solver).objective == pytest.approx(best)


@pytest.mark.parametrize("solver", OTHER_SOLVERS)
def test_an_integer_variable_with_a_fractional_bound(solver):
    def halves(m):
        m.a.domain, m.a.bounds = pyo.Integers, (0.5, 2.5)

    assert sg.solve(small(halves), ROWS, solver=solver).objective == pytest.approx(10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("compilation", ["auto", "off"])
def test_crossed_bounds_count_where_the_coefficient_is_zero(compilation):
    def build(row):
        m, share = pyo.ConcreteModel(), float(row["share"])
        m.x, m.short, m.bought = pyo.Var(), pyo.Var(bounds=(0, None)), pyo.Var(bounds=(1, share))
        m.unused = pyo.Var(bounds=(1, 0))  # No solver is told of this one.
        m.cover = pyo.Constraint(expr=m.x + m.short + share * m.bought >= 20)
        m.cost = pyo.Objective(expr=m.x + 4 * m.short)
        return m

    problem = sg.Problem(build, ["x"], compilation=compilation)
    costs = sg.outcomes(problem, [{"x": 10}], pd.DataFrame({"share": [2.0, 0.0, 3.0]}))
    assert costs[:, 0] == pytest.approx([10 + 4 * (10 - 4), np.inf, 10 + 4 * (10 - 9)])
