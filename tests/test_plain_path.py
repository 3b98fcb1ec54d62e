"""The fast paths against plain Pyomo and HiGHS, on the models of `random_models`.

    SCENGEN_MODELS=1000 SCENGEN_FIRST_SEED=0 pytest tests/test_plain_path.py -n auto

Plain HiGHS is sometimes wrong on such numbers, so only its points count, and only once they are
verified in the untouched model. An answer of ours must be no worse than such a point. If it is
better, our own point must pass a check in that model. Everything here is a cost, in `case.money`.
"""

import os
import zlib

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn import generate_standard_repn
from random_models import Case

import scengen_pyomo as sg
from scengen_pyomo.lp import batches

FIRST_SEED = int(os.environ.get("SCENGEN_FIRST_SEED", 0))
# These once failed: by a solver's tolerance, the threshold of CVaR, and in HiGHS.
HARD_SEEDS = {2, 274, 280, 283, 736, 863}
SEEDS = sorted(
    {*range(FIRST_SEED, FIRST_SEED + int(os.environ.get("SCENGEN_MODELS", 12))), *HARD_SEEDS}
)
GAPS = {"ef": 1e-6, "lshaped": 1e-4, "auto": 1e-4}
# The share of its terms by which a constraint may be broken: by plain HiGHS's point, and by ours.
STRICT, USUAL = 1e-12, 1e-6
SECONDS = 2  # A few of the integer models are hard.
TIGHT = {"primal_feasibility_tolerance": 1e-9, "mip_feasibility_tolerance": 1e-9}


@pytest.fixture(autouse=True)
def either_simplex_method(request, monkeypatch):
    """Most of these models are small enough for numpy, so half are sent to the compiled method."""
    if zlib.crc32(request.node.name.encode()) % 2:
        monkeypatch.setattr(batches, "suits_tableaus", lambda *_: False)


def tolerance(case, cost):
    """The last digits of an amount count too, once the penalty multiplies them."""
    return 2e-6 * (100 + abs(cost)) + 1e-12 * case.penalty if np.isfinite(cost) else 0.0


def as_cost(case, value):
    return case.sign * value / case.money


def variables(model):
    return {variable.name: variable for variable in model.component_data_objects(pyo.Var)}


def verified_cost(case, model, allowance):
    """The cost of the values in a row's model, or inf if they are not feasible there."""
    for variable in model.component_data_objects(pyo.Var):
        value = variable.value or 0.0
        low = -np.inf if variable.lb is None else variable.lb
        high = np.inf if variable.ub is None else variable.ub
        value = min(max(round(value) if variable.is_integer() else value, low), high)
        variable.set_value(value, skip_validation=True)
    for rule in model.component_data_objects(pyo.Constraint, active=True):
        terms, value = generate_standard_repn(rule.body), pyo.value(rule.body)
        pairs = list(zip(map(abs, terms.linear_coefs), terms.linear_vars, strict=True))
        size = abs(terms.constant) + sum(a * abs(variable.value) for a, variable in pairs)
        least = min((a * model.unit_of.get(variable, 1) for a, variable in pairs), default=0)
        slack = allowance * (size + least)
        if (rule.has_lb() and value < rule.lb - slack) or (
            rule.has_ub() and value > rule.ub + slack
        ):
            return np.inf
    return as_cost(case, pyo.value(model.goal))


def plain_solve(model, cost, read):
    """Minimise `cost` with HiGHS. `read` gives the verified cost of the point that it leaves."""
    model.reference = pyo.Objective(expr=cost)
    for options in (TIGHT, {"presolve": "off"}):
        options = options | {"mip_rel_gap": 1e-8, "time_limit": SECONDS}
        results = pyo.SolverFactory("highs").solve(model, load_solutions=False, options=options)
        if len(results.solution) and results.solver.status != "error":
            model.solutions.load_from(results)
            if np.isfinite(found := read()):
                return found
    return np.inf


def plain_row_cost(case, row, decision):
    model = case.build(row)
    model.goal.deactivate()
    for name, value in decision.items():
        model.find_component(name).bounds = value, value
    return plain_solve(model, as_cost(case, model.goal), lambda: verified_cost(case, model, STRICT))


def expected_cost(case, costs):
    """The mean, plus weight times CVaR by the formula of Rockafellar and Uryasev."""
    costs, chances, risk = np.asarray(costs), case.probabilities, case.risk
    if risk is None or not np.isfinite(costs).all():
        return chances @ costs
    excess = np.maximum(costs - costs[:, None], 0) @ chances
    return chances @ costs + risk.weight * (costs + excess / (1 - risk.level)).min()


def plain_optimum(case):
    """The cost of the best verified point of a hand-made extensive form."""
    whole, rows = pyo.ConcreteModel(), case.table.to_dict("records")
    whole.ties, whole.threshold = pyo.ConstraintList(), pyo.Var()
    whole.excess = pyo.Var(range(len(rows)), bounds=(0, None))
    models, leaders, copies, total = [case.build(row) for row in rows], {}, [], 0
    for s, (row, model) in enumerate(zip(rows, models, strict=True)):
        nodes = dict.fromkeys(case.guess(), "root")
        nodes |= {v.name: row["signal"] for v in model.top_up.values() if case.later}
        for name, node in nodes.items():
            own = model.find_component(name)
            if (leader := leaders.setdefault((name, node), own)) is not own and not own.fixed:
                whole.ties.add(own == leader)
                copies.append((own, leader))
        whole.add_component(f"row{s}", model)
        model.goal.deactivate()
        cost, chance = as_cost(case, model.goal), float(case.probabilities[s])
        total += chance * cost
        if risk := case.risk:
            whole.ties.add(whole.excess[s] >= cost - whole.threshold)
            total += risk.weight * chance * (whole.threshold + whole.excess[s] / (1 - risk.level))

    def read():
        for own, leader in copies:
            own.set_value(leader.value, skip_validation=True)
        return expected_cost(case, [verified_cost(case, model, STRICT) for model in models])

    return plain_solve(whole, len(rows) * total, read)


def own_point_cost(case, table, decision):
    """The verified cost of the point that `evaluate` reports for the one row of `table`."""
    model = case.build(table.to_dict("records")[0])
    entries, problem = variables(model), sg.Problem(case.build, list(decision))
    report = sg.evaluate(problem, decision, table, report=list(entries)).report
    if report.isna().all(axis=None):
        return np.inf
    for name, variable in entries.items():
        if not variable.fixed:
            variable.set_value(report[name].iloc[0], skip_validation=True)
    return verified_cost(case, model, USUAL)


def check_row(case, table, position, decision, cost):
    """Hold the cost that is claimed for a decision in one row to the plain one."""
    table = table.iloc[[position]]
    plain = plain_row_cost(case, table.to_dict("records")[0], decision)
    said = f"row {position} costs {cost} for {decision}, and plainly {plain}"
    assert cost <= plain + tolerance(case, plain), said
    if cost < plain - tolerance(case, plain):
        own = own_point_cost(case, table, decision)
        assert abs(own - cost) <= tolerance(case, cost), f"{said}. Our own point costs {own}"


def checked_costs(case, decision, table):
    """The rows' costs by `evaluate`, with the extreme and odd ones held to the plain one."""
    problem = sg.Problem(case.build, list(decision))
    costs = as_cost(case, sg.evaluate(problem, decision, table).values)
    odd = table.drop(columns="signal").assign(cost=costs).reset_index(drop=True)
    for position in {
        *odd.apply(lambda cells: cells.argmax()),
        *odd.filter(regex="cost|demand|yield|price").idxmin(),
    }:
        check_row(case, table, position, decision, costs[position])
    return costs


def true_cost(case, solution):
    if not case.later:
        return expected_cost(case, checked_costs(case, solution.decision, case.table))
    costs = np.full(len(case.table), np.nan)
    for node in solution.later_decisions.to_dict("records"):
        later = {name: value for name, value in node.items() if name.startswith("top_up")}
        own = (case.table["signal"] == node["signal"]).to_numpy()
        costs[own] = checked_costs(case, solution.decision | later, case.table[own])
    return expected_cost(case, costs)


def check_solve(case, scenarios):
    """Each method's objective is its decision's cost, and its bound and status are true."""
    best, solutions, costs = plain_optimum(case), {}, {}
    for method in GAPS:
        if method == "lshaped" and (case.later or case.has("integer rush")):
            continue
        try:
            solutions[method] = sg.solve(
                case.problem, scenarios, method, risk=case.risk, time_limit=SECONDS
            )
        except sg.SolveError as error:
            assert best == np.inf and "infeasible" in str(error), f"{method}: {error} ({best})"
    # On a busy machine the limit may leave an objective that is marked as an estimate.
    solutions = {name: one for name, one in solutions.items() if one.estimated_from is None}
    for method, solution in solutions.items():
        key = method if case.later else tuple(solution.decision.values())
        if key not in costs:
            costs[key] = true_cost(case, solution)
        claimed, true = as_cost(case, solution.objective), costs[key]
        # A solver that stops at its gap may leave the second stage that far from its optimum.
        room = tolerance(case, claimed)
        said = f"{method} claims {claimed} for a decision that costs {true}"
        assert -room <= claimed - true <= room + solution.gap * abs(claimed), said
    best = min([best, *costs.values()])
    for method, solution in solutions.items():
        claimed, bound = as_cost(case, solution.objective), as_cost(case, solution.bound)
        room = tolerance(case, best)
        assert bound <= best + room, f"{method} has the bound {bound}, and {best} is reached"
        if solution.status == "time limit":
            continue
        assert solution.status == "optimal", f"{method} ends as {solution.status}"
        said = f"{method} calls {claimed} optimal, and {best} is reached"
        assert claimed <= best + room + GAPS[method] * abs(claimed), said
    return solutions.get("ef")


def check_simulate(case, tree, solution):
    """Each path costs what its decisions cost, and on the tree's own paths none beats the bound."""
    for table in (case.unseen, case.table):
        found = sg.simulate(
            case.problem, tree, table, decision=solution.decision, risk=case.risk, report=case.later
        )
        costs, decided = as_cost(case, found.values), found.report[np.isfinite(found.values)]
        for position in decided.index:
            decision = solution.decision | decided.loc[position].to_dict()
            check_row(case, table, position, decision, costs[position])
        by_signal = decided.groupby(table["signal"])
        assert (by_signal.nunique() == 1).all(axis=None), "simulate decides with foresight"
    cost, bound = expected_cost(case, costs), as_cost(case, solution.bound)
    assert cost >= bound - tolerance(case, bound), f"simulate gives {cost}, below the bound {bound}"


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_the_fast_paths_agree_with_the_plain_one(seed):
    print(case := Case(seed))
    scenarios = sg.ScenarioSet(case.table, case.probabilities)
    if not case.later:
        checked_costs(case, case.guess(), case.table)
    solution = check_solve(case, scenarios)
    if case.later and solution is not None and solution.status == "optimal":
        check_simulate(case, scenarios, solution)
