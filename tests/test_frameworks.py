"""Models that cannot be traced: each row is built once in a call, or a few builds serve all."""

import logging
import multiprocessing
import time
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import DATA, fresh_solve, newsvendor, newsvendor_costs, random_problem, random_rows
from hypothesis import given, settings
from hypothesis import strategies as st
from mpisppy.utils import sputils

import scengen_pyomo as sg
from scengen_pyomo.model.merging import in_one_pattern
from scengen_pyomo.model.risk import risk_averse
from scengen_pyomo.program.stochastic_program import StochasticProgram
from scengen_pyomo.support.errors import BuildingNotice

HOURS = range(4)
PLAN = {"size[wind]": 60.0, "size[backup]": 50.0}


def days(count=120):
    rng = np.random.default_rng(0)
    wind = np.clip(rng.normal(0.3, 0.3, (count, 1)) + rng.normal(0, 0.1, (count, 4)), 0, 1)
    need = rng.normal(100, 10, (count, 1)) + rng.normal(0, 3, (count, 4))
    names = [f"{name}[{t}]" for name in ("wind", "need") for t in HOURS]
    frame = pd.DataFrame(np.hstack([wind, need]).round(3), columns=names)
    return frame.assign(date=pd.date_range("2023-01-01", periods=count))


def plant(row):
    """As frameworks do, it copies the cells into Params, which reads their values."""
    m = pyo.ConcreteModel()
    m.wind = pyo.Param(HOURS, initialize=row["wind"], within=pyo.NonNegativeReals)
    m.need = pyo.Param(HOURS, initialize=row["need"], within=pyo.NonNegativeReals)
    m.size = pyo.Var(["wind", "backup"], within=pyo.NonNegativeReals)
    m.burn, m.lost = (pyo.Var(HOURS, within=pyo.NonNegativeReals) for _ in range(2))
    m.room = pyo.Constraint(HOURS, rule=lambda m, t: m.burn[t] <= m.size["backup"])
    m.meet = pyo.Constraint(
        HOURS, rule=lambda m, t: m.wind[t] * m.size["wind"] + m.burn[t] + m.lost[t] >= m.need[t]
    )
    running = sum(13 * m.burn[t] + 300 * m.lost[t] for t in HOURS)
    m.cost = pyo.Objective(expr=10 * m.size["wind"] + 20 * m.size["backup"] + running)
    return m


def plant_costs(frame, plan=PLAN):
    wind, need = (frame.filter(like=name).to_numpy() for name in ("wind", "need"))
    lacking = np.maximum(need - wind * plan["size[wind]"], 0)
    running = 13 * lacking + 287 * np.maximum(lacking - plan["size[backup]"], 0)
    return 10 * plan["size[wind]"] + 20 * plan["size[backup]"] + running.sum(axis=1)


@pytest.fixture
def counting(tmp_path):
    """Wraps a build so that it notes its real rows in a file, as worker processes can too."""
    log = tmp_path / "builds"
    log.touch()

    def wrapped(build):
        def noting(row):
            model = build(row)
            with log.open("a") as file:
                print([row[name] for name in row if name != "date"], file=file)
            return model

        return noting

    wrapped.counts = lambda: Counter(log.read_text().splitlines())
    return wrapped


RISK = sg.CVaR(1, 0.9)
JOBS = {
    "ef": lambda problem, frame: sg.solve(problem, frame, risk=RISK),
    "auto": lambda problem, frame: sg.solve(problem, frame, "auto", risk=RISK, time_limit=60),
    "ph": lambda problem, frame: sg.solve(problem, frame, sg.PH(max_iterations=2), risk=RISK),
    "evaluate": lambda problem, frame: sg.evaluate(problem, PLAN, frame, report=["lost", "meet"]),
    "selection": lambda problem, frame: sg.generate(frame, 3, problem=problem, risk=RISK),
    "compare": lambda problem, frame: sg.compare(
        problem, frame, [2], methods=["sampling", sg.Selection(rounds=1)], sets=2, pool=4
    ),
    "target": lambda problem, frame: sg.solve_to_gap(problem, frame, 0.2, "sampling"),
}


@pytest.mark.parametrize("job", JOBS)
def test_no_row_is_built_twice_in_a_call(job, counting):
    """Only the very first is, to see whether `build` keeps its model."""
    JOBS[job](sg.Problem(counting(plant), ["size"]), days(48).drop(columns="date"))
    assert sorted(counting.counts().values())[-2:] == [1, 2]


def test_nor_in_a_backtest_whose_dates_the_model_never_reads(counting):
    problem = sg.Problem(counting(plant), ["size"])
    sg.backtest(problem, days(44), n=3, start=41, method="copula")
    assert sorted(counting.counts().values())[-2:] == [1, 2]


def test_a_later_call_builds_afresh():
    factor = [1.0]
    problem = sg.Problem(
        lambda row: newsvendor().build({"demand": factor[0] * float(row["demand"])}), ["stock"]
    )
    frame = pd.DataFrame({"demand": [10.0, 20.0]})
    assert sg.evaluate(problem, {"stock": 0}, frame).mean == pytest.approx(60)
    factor[0] = 2.0
    assert sg.evaluate(problem, {"stock": 0}, frame).mean == pytest.approx(120)


READERS = {
    "a branch": lambda row: float(row["rare"] if row["kind"] > 28 else 1),
    "items": lambda row: float(dict(row.items())["rare"]),
    "copy": lambda row: float(row.copy()["rare"]),
    "pop": lambda row: float(row.pop("rare")),
    "series": lambda row: float(pd.Series(row)["rare"]),
    "past its methods": lambda row: float(dict.get(row, "rare")),
    "eval": lambda row: float(eval("rare", row)),
}


@pytest.mark.parametrize("name", READERS)
def test_rows_count_as_equal_only_if_all_that_build_reads_is(name):
    frame = pd.DataFrame({"kind": [0, 0, 29, 29, 29], "rare": [1.0, 2.0, 3.0, 4.0, 5.0]})
    problem = sg.Problem(lambda row: newsvendor().build({"demand": READERS[name](row)}), ["stock"])
    needs = [READERS[name](row) for row in frame.to_dict("records")]
    assert sg.outcomes(problem, [{"stock": 0}], frame) == pytest.approx(
        newsvendor_costs([0], needs)
    )


def test_a_column_that_is_never_read_does_not_stop_a_trace():
    frame = days().assign(demand=np.arange(120.0))
    assert StochasticProgram.of(newsvendor(), frame).compiler().traced


def test_patterns_that_differ_by_a_zero_are_merged():
    frame = days()
    assert len((frame.filter(like="wind") == 0).drop_duplicates()) > 5
    program = StochasticProgram.of(sg.Problem(plant, ["size"]), frame)
    assert len(program.batches) == 1
    assert sg.evaluate(program.problem, PLAN, frame).values == pytest.approx(plant_costs(frame))


def test_a_variable_that_some_rows_fix_is_reported_at_its_value():
    def build(row):
        m = newsvendor().build(row)
        if row["demand"] > 2:
            m.short.fix(7)
        return m

    frame = pd.DataFrame({"demand": [1.0, 2.0, 3.0, 4.0]})
    found = sg.evaluate(sg.Problem(build, ["stock"]), {"stock": 0}, frame, report=["short"])
    assert found.report["short"].tolist() == [1, 2, 7, 7]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_risk_terms_in_arrays_are_those_in_the_model(sign):
    problem, frame = random_problem(3, True, False, sign), random_rows(6, 1)
    (ours,) = StochasticProgram.of(problem, frame).with_risk(RISK).batches
    (built,) = StochasticProgram.of(risk_averse(problem, RISK), frame).batches
    ours, built = in_one_pattern([ours, built])
    everything = np.arange(len(ours.base))
    assert ours.entries(everything) == pytest.approx(built.entries(everything))


def test_a_creator_is_called_once_for_each_scenario_and_once_to_check_it():
    calls = []

    def creator(name):
        calls.append(name)
        m = newsvendor().build({"demand": 10.0 * int(name)})
        sputils.attach_root_node(m, m.stock, [m.stock])
        return m

    problem, scenarios = sg.from_mpisppy(creator, ["1", "2", "3"])
    for total in 4, 7:
        assert sg.solve(problem, scenarios).objective == pytest.approx(30)
        assert len(calls) == total


def test_a_frameworks_warnings_show_once(caplog):
    def build(row):
        warnings.warn("deprecated", FutureWarning, stacklevel=1)
        logging.getLogger("framework").warning("odd %s", "input")
        return plant(row)

    with warnings.catch_warnings(record=True, action="always") as raised:
        sg.evaluate(sg.Problem(build, ["size"]), PLAN, days(10))
    assert [str(one.message) for one in raised] == ["deprecated"]
    assert [record.getMessage() for record in caplog.records] == ["odd input"]


@pytest.mark.parametrize(
    ("need", "verdict"),
    [(lambda x: 2 * x, "would have been exact"), (lambda x: x * x, "would not have been exact")],
)
def test_a_job_that_is_mostly_building_says_why_and_whether_to_learn(need, verdict, monkeypatch):
    def build(row):
        time.sleep(0.02)
        return newsvendor().build({"demand": need(float(row["demand"]))})

    frame = pd.DataFrame({"demand": np.arange(30.0)})
    sg.evaluate(newsvendor(), {"stock": 5}, frame)  # The solver is loaded first.
    monkeypatch.setattr("scengen_pyomo.model.one_call._LONG_BUILDING_SECONDS", 0.1)
    with pytest.warns(
        BuildingNotice, match=f"read at test_frameworks.py, line .*{verdict}"
    ) as said:
        sg.evaluate(sg.Problem(build, ["stock"]), {"stock": 5}, frame)
    assert len(said) == 1 and said[0].filename == __file__


def learning(need):
    """A newsvendor whose demand is a function of the row, which it reads as a framework would."""
    calls = multiprocessing.Value("i", 0)

    def build(row):
        calls.value += 1
        return newsvendor().build({"demand": float(need(row))})

    return sg.Problem(build, ["stock"], compilation="learn"), calls


def history(count=400):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.uniform(10, 20, (count, 20))).add_prefix("x")
    shares = rng.dirichlet([1, 1, 1], count)
    return frame.assign(
        twin=frame["x0"].where(~frame.index.isin([150, 250]), frame["x0"] + 0.01),
        zero=np.where(frame.index == 77, 0.0, rng.uniform(-5, 5, count)),
        unlimited=frame["x2"].where(frame.index % 30 > 0, 1e12),
        time=1_700_000_000_000 + frame.index,
        count=rng.integers(0, 6, count),
        rare=frame.index.isin([99, 199]),
        sky=np.where(frame.index == 333, "hail", rng.choice(["sun", "rain"], count)),
        gap=frame["x1"].where(frame.index % 7 > 0),
        **dict(zip("abc", shares.T, strict=True)),
    )


def checked_shares(row):
    assert abs(row["a"] + row["b"] + row["c"] - 1) < 1e-9
    return 30 * row["a"] + row["b"]


AFFINE = {
    "one cell": lambda row: 3 + row["x0"] / 0.95,
    "nearly equal columns": lambda row: 0 * row["x0"] + row["twin"],
    "a difference": lambda row: 20 + row["x0"] - 0.3 * row["x1"],
    "all cells": lambda row: sum(j * row[f"x{j}"] for j in range(20)),
    "flags and counts": lambda row: row["x0"] + 2 * row["count"] + (50 if row["rare"] else 0),
    "labels": lambda row: row["x0"] + {"sun": 0, "rain": 3, "hail": 40}[row["sky"]],
    "missing cells": lambda row: 5 if row["gap"] is None else row["gap"],
    "a column read in a branch": lambda row: row["x0"] + (0 * row["x5"] + 9 if row["rare"] else 0),
    "a build that checks its row": checked_shares,
    "a huge cell": lambda row: row["unlimited"] + 0.5,
    "a timestamp": lambda row: row["x0"] + (row["time"] - 1_700_000_000_000),
    "a large constant": lambda row: 1e7 + 1e-3 * row["x0"],
}


@pytest.mark.parametrize("name", AFFINE)
def test_a_few_builds_serve_all_rows_of_an_affine_model(name):
    frame, (problem, calls) = history(), learning(AFFINE[name])
    needs = [
        AFFINE[name](row)
        for row in frame.astype(object).where(frame.notna(), None).to_dict("records")
    ]
    found = sg.outcomes(problem, [{"stock": 1}], frame, missing="keep")
    assert found == pytest.approx(newsvendor_costs([1], needs), rel=1e-11)
    assert calls.value < (120 if name == "all cells" else 55)


NOT_AFFINE = {
    "a product": (lambda row: row["x0"] * row["x1"], "row"),
    "a square": (lambda row: row["x0"] ** 2, "row"),
    "a cap": (lambda row: min(row["x0"], 19.9), "row"),
    "a branch on zero": (lambda row: 50 if row["zero"] == 0 else 9 + row["zero"], "row 78 "),
    "a rare label": (lambda row: row["x0"] * (2 if row["sky"] == "hail" else 1), None),
    "a rare flag": (lambda row: row["x0"] * (2 if row["rare"] else 1), "row"),
    "a cut-off difference": (lambda row: max(row["x0"] - row["x1"] + 9, 0), "row"),
}


@pytest.mark.parametrize("name", NOT_AFFINE)
def test_another_model_is_refused_with_the_row_and_the_constraint(name):
    need, row = NOT_AFFINE[name]
    with pytest.raises(sg.ModelError, match=f"constraint 'cover' is not affine.*{row or ''}.*auto"):
        sg.outcomes(learning(need)[0], [{"stock": 1}], history(), missing="keep")


def test_so_is_a_model_of_two_shapes():
    def build(row):
        m = newsvendor().build({"demand": float(row["x0"])})
        if row["sky"] == "hail":
            m.closed = pyo.Constraint(expr=m.short <= 5)
        return m

    problem = sg.Problem(build, ["stock"], compilation="learn")
    with pytest.raises(sg.ModelError, match=r"row 334 .* differ in the constraints 'closed'"):
        sg.solve(problem, history().drop(columns="gap"))


@pytest.mark.parametrize("seed", range(3))
def test_a_variable_that_few_rows_use_keeps_its_own_bounds_and_fixed_values(seed):
    def build(row):
        m = newsvendor().build({"demand": 0})
        m.own = pyo.Var(bounds=(0, float(row["x1"]) - 10))
        m.need = pyo.Constraint(expr=m.short + int(row["kind"] == "k3") * m.own >= float(row["x0"]))
        if row["kind"] == "k4":
            m.own.fix(0.25)
        return m

    kinds = np.random.default_rng(seed).integers(20, size=150)
    frame = history(150)[["x0", "x1"]].assign(kind=[f"k{kind}" for kind in kinds])
    problem = sg.Problem(build, ["stock"], compilation="learn")
    found = sg.evaluate(problem, {"stock": 0}, frame, report=["own"])
    assert found.values == pytest.approx(4 * (frame["x0"] - (kinds == 3) * (frame["x1"] - 10)))
    assert found.report["own"][kinds == 4].eq(0.25).all()


def test_rows_unlike_those_learned_from_are_built():
    frame = history(60).assign(steady=1.0)
    problem = learning(lambda row: row["x0"] * row["steady"] + 7 * (row["sky"] == "fog"))[0]
    program = StochasticProgram.of(problem, frame)
    other = frame.head(3).assign(steady=[1.0, 2.0, 1.0], sky=["sun", "sun", "fog"])
    assert program.compiler().spares_builds
    assert program.compiler().unbuilt(other).tolist() == [1, 2]


@pytest.mark.slow
@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.booleans(), st.sampled_from([1, -1]))
def test_learning_gives_plain_pyomos_answer(seed, integer, sign):
    plain, frame = random_problem(seed, integer, integer, sign), random_rows(60, seed)
    frame.loc[::7, "b"] = 0.0
    reading = replace(plain, build=lambda row: plain.build({k: float(v) for k, v in row.items()}))
    problem, decision = replace(reading, compilation="learn"), {f"x[{j}]": 1.0 for j in range(3)}
    assert StochasticProgram.of(problem, frame).compiler().spares_builds
    found = sg.outcomes(problem, [decision], frame)[:, 0]
    assert found == pytest.approx(sg.outcomes(plain, [decision], frame)[:, 0])
    assert found[5] == pytest.approx(fresh_solve(plain, decision, frame.iloc[5].to_dict()))


def test_the_default_method_finds_the_rare_dear_days():
    problem, frame = (
        sg.Problem(plant, ["size"], compilation="learn"),
        days(300).drop(columns="date"),
    )
    best = sg.solve(problem, frame).objective
    found = sg.solve(problem, sg.generate(frame, 5, problem=problem))
    assert plant_costs(frame, found.decision).mean() < 1.005 * best


@pytest.mark.slow
def test_learning_oemofs_model_gives_plain_pyomos_costs():
    pytest.importorskip("oemof.solph")
    from models import island

    frame = sg.read_table(DATA / "island_days.csv").iloc[::8]
    decision = sg.solve(island.problem, frame.head(2)).decision
    found = sg.evaluate(island.problem, decision, frame).values[[7, 30]]
    plain = replace(island.problem, compilation="off")
    assert found == pytest.approx(sg.evaluate(plain, decision, frame.iloc[[7, 30]]).values)
