"""SMPS files: what each form means, against values worked out by hand."""

import bz2
import gzip
import lzma
import pickle

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from smps_files import CORE, DEMANDS, TIME, TREE_CORE, TREE_TIME, read, stoch, tree_optimum, write

import scengen_pyomo as sg
from scengen_pyomo.model.compiler import Compiler
from scengen_pyomo.model.smps.locating import is_smps
from scengen_pyomo.model.source import build, first_stage_of

OPTIMUM = 30 - 3 * 22.5


def rows(scenarios):
    return scenarios.to_frame().round(9).to_numpy().tolist()


def first_model(problem, scenarios):
    return problem.build(scenarios.values.iloc[0].to_dict())


def test_the_newsvendor_is_solved_under_the_files_names(tmp_path):
    core, time = (text.replace("BUY ", "X0.1") for text in (CORE, TIME))
    problem, scenarios = read(tmp_path, core=core, time=time)
    assert list(scenarios.values) == ["rhs[DEMAND]"]
    solution = sg.solve(pickle.loads(pickle.dumps(problem)), scenarios)
    assert solution.decision == {"X0.1": 30} and solution.objective == pytest.approx(OPTIMUM)
    assert sg.evaluate(problem, {"X0.1": 20}, scenarios).mean == pytest.approx(20 - 3 * 17.5)
    assert sg.solve(problem, scenarios, "ph").objective == pytest.approx(OPTIMUM, rel=0.02)
    careful = sg.solve(problem, scenarios, risk=sg.CVaR(10, 0.75))
    assert careful.decision["X0.1"] == pytest.approx(10)


def test_independent_entries_and_blocks_are_crossed(tmp_path):
    _, scenarios = read(
        tmp_path,
        "INDEP DISCRETE\n RHS DEMAND 1 0.25\n RHS DEMAND 2 0.75\n RHS DEMAND 3 0\n"
        "BLOCKS DISCRETE\n BL B LATER 0.4\n SELL COST -4 STOCK 2\n BL B LATER 0.6\n SELL COST -5\n",
    )
    assert list(scenarios.values) == ["rhs[DEMAND]", "cost[SELL]", "coefficient[STOCK,SELL]"]
    expected = [[1, -4, 2, 0.1], [1, -5, 2, 0.15], [2, -4, 2, 0.3], [2, -5, 2, 0.45]]
    assert rows(scenarios) == expected


@pytest.mark.parametrize(
    ("how", "expected"),
    [
        ("REPLACE", [[2, -3], [2, 4], [10, 5]]),
        ("ADD", [[12, -3], [12, 1], [10, 2]]),
        ("MULTIPLY", [[20, -3], [20, -12], [10, -15]]),
    ],
)
def test_a_scenario_takes_the_rest_from_its_parent_or_the_core(tmp_path, how, expected):
    _, scenarios = read(
        tmp_path,
        f"SCENARIOS DISCRETE {how}\n SC A 'ROOT' 0.5 TODAY\n RIGHT DEMAND 2\n"
        " SC B A 0.3 LATER\n SELL COST 4\n SC C ROOT 0.2 LATER\n SELL COST 5\n",
    )
    assert scenarios.values.to_numpy().tolist() == expected


def test_added_sources_accumulate(tmp_path):
    _, scenarios = read(tmp_path, DEMANDS + "BLOCKS DISCRETE ADD\n BL B LATER 1\n RHS DEMAND 1\n")
    assert scenarios.values["rhs[DEMAND]"].tolist() == [11, 21, 31]


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("UNIFORM", stats.uniform(2, 7)),
        ("NORMAL", stats.norm(2, 3)),
        ("LOGNORM", stats.lognorm(3, scale=np.exp(2))),
        ("GAMMA", stats.gamma(9, scale=2)),
        ("BETA", stats.beta(2, 9)),
    ],
)
def test_a_continuous_law_gets_one_draw_in_each_stratum(tmp_path, law, expected):
    with pytest.warns(sg.Notice, match="50 are drawn by Latin hypercube"):
        _, scenarios = read(tmp_path, f"INDEP {law}\n RHS DEMAND 2 LATER 9\n", samples=50)
    strata = np.floor(50 * expected.cdf(scenarios.values["rhs[DEMAND]"]))
    assert sorted(strata) == list(range(50))


def test_a_sample_keeps_the_margins_and_follows_its_seed(tmp_path):
    prices = "INDEP DISCRETE\n" + "".join(f" SELL COST {-k} 0.1\n" for k in range(10))
    assert len(read(tmp_path, DEMANDS + prices, samples=30)[1]) == 30
    one, same, other = (read(tmp_path, DEMANDS + prices, samples=20, seed=s)[1] for s in (1, 1, 2))
    assert one.values["rhs[DEMAND]"].value_counts().to_dict() == {10: 5, 20: 5, 30: 10}
    assert rows(one) == rows(same) != rows(other)


def test_probabilities_a_little_off_are_scaled(tmp_path):
    with pytest.warns(sg.Notice, match=r"line 3 .* sum to 1\.0002"):
        _, scenarios = read(tmp_path, DEMANDS.replace("0.50", "0.5002"))
    assert scenarios.probabilities == pytest.approx(np.array([0.25, 0.25, 0.5002]) / 1.0002)


RICH_CORE = """\
NAME
OBJSENSE
    MAX
ROWS
 N COST
 N UNUSED
 L BUDGET
 G STOCK
 E DEMAND
 E BELOW
COLUMNS
 BUY COST -1 BUDGET 1
 BUY STOCK 1 UNUSED 4
 M 'MARKER' 'INTORG'
 SELL COST 3 STOCK -1
 SELL DEMAND 1
 FLAG COST 1 BELOW 1
 M 'MARKER' 'INTEND'
 A COST 1 BELOW 1
 B COST -1 BELOW 2
 C COST 1 DEMAND 1
 D COST 1
 E COST 1
RHS
 RIGHT BUDGET 100 DEMAND 10
 RIGHT COST -7 BELOW 5
RANGES
 SPAN BUDGET 98 STOCK -40
 SPAN DEMAND 3.5 BELOW -20
BOUNDS
 UP BND SELL 50
 FR BND A
 MI BND B
 UP BND B 6
 FX BND C 0.25
 BV BND D
 LI BND E -2
 UI BND E 4
ENDATA
"""


def test_the_core_means_what_it_means_to_highs(tmp_path):
    with pytest.warns(sg.Notice, match="no bounds for the integer 'FLAG'"):
        problem, scenarios = read(tmp_path, "INDEP DISCRETE\n RHS DEMAND 10 1\n", RICH_CORE)
    (tmp_path / "whole.mps").write_text(RICH_CORE)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / "whole.mps"))
    lp, model = highs.getLp(), first_model(problem, scenarios)
    for names, lows, highs_ in (
        (lp.col_names_, lp.col_lower_, lp.col_upper_),
        (lp.row_names_, lp.row_lower_, lp.row_upper_),
    ):
        for name, *limits in zip(names, lows, highs_, strict=True):
            part = model.component(name)
            assert [part.lb, part.ub] == [None if np.isinf(x) else x for x in limits], name
    integer = [v.name for v in model.component_data_objects(pyo.Var) if v.is_integer()]
    assert integer == ["SELL", "FLAG", "D", "E"]
    highs.setOptionValue("time_limit", 5.0)
    highs.changeColBounds(lp.col_names_.index("B"), -3, 6)
    highs.run()
    bounded = read(tmp_path, "INDEP DISCRETE\n LO BND B -3 1\n", RICH_CORE)
    assert sg.solve(*bounded).objective == pytest.approx(highs.getObjectiveValue())


def test_every_kind_of_entry_reaches_the_model_and_its_trace(tmp_path):
    entries = ["RIGHT DEMAND", "RIGHT COST", "BUY COST", "BUY DEMAND", "SELL STOCK", "UP BND SELL"]
    entries += ["LO BND A", "FX BND C", "SPAN BUDGET", "SPAN STOCK", "SPAN BELOW"]
    sections = "INDEP UNIFORM\n" + "".join(f" {entry} -9 9\n" for entry in entries)
    problem, scenarios = read(tmp_path, sections, RICH_CORE, samples=30)
    for row in scenarios.values.to_dict("records"):
        m = problem.build(row)
        assert m.C.bounds == (row["fixed[C]"],) * 2
        assert (m.A.lb, m.SELL.upper) == (row["lower[A]"], row["upper[SELL]"])
        for variable in m.component_data_objects(pyo.Var):
            variable.set_value(variable is m.BUY, skip_validation=True)
        assert m.COST() == pytest.approx(row["cost[BUY]"] - row["rhs[COST]"])
        assert m.DEMAND.body() == row["coefficient[DEMAND,BUY]"]
        assert (m.DEMAND.lb, m.DEMAND.ub) == (row["rhs[DEMAND]"], row["rhs[DEMAND]"] + 3.5)
        assert (m.BUDGET.lb, m.STOCK.ub) == (
            100 - abs(row["range[BUDGET]"]),
            abs(row["range[STOCK]"]),
        )
        assert [m.BELOW.lb, m.BELOW.ub] == sorted([5, 5 + row["range[BELOW]"]])
    stage = first_stage_of(build(problem, row))
    assert problem.build.only_computes
    assert Compiler(problem, stage, scenarios.values).traced


def test_a_bound_or_range_that_only_some_scenarios_set_is_absent_in_the_others(tmp_path):
    sections = "SCENARIOS\n"
    for k in range(40):
        sections += f" SC S{k} ROOT 0.025 LATER\n RHS DEMAND {k}\n"
        sections += " UP BND SELL 4\n RANGES DEMAND 50\n" * (k % 2)
    problem, scenarios = read(tmp_path, sections)
    sold = [min(k, 4 if k % 2 else 30) for k in range(40)]
    assert sg.evaluate(problem, {"BUY": 30}, scenarios).mean == pytest.approx(
        30 - 3 * np.mean(sold)
    )


def test_a_negative_upper_bound_frees_the_lower_one(tmp_path):
    core = CORE.replace("ENDATA", "BOUNDS\n UP SELL -2\nENDATA")
    assert first_model(*read(tmp_path, core=core)).SELL.bounds == (None, -2)


def test_only_the_first_right_hand_side_counts(tmp_path):
    with pytest.warns(sg.Notice, match="second RHS set, 'OTHER'"):
        found = read(tmp_path, core=CORE.replace("ENDATA", " OTHER BUDGET 1\nENDATA"))
    assert first_model(*found).BUDGET.ub == 100


@pytest.mark.parametrize(
    "restyle",
    [
        lambda text: text.replace("SELL", "S  L").replace("DEMAND", "DE AND"),
        lambda text: "\n".join("\t".join(line.split()) for line in text.splitlines()),
        lambda text: "".join(" " + line for line in text.splitlines(keepends=True)),
        lambda text: "\ufeff* é\r\n\r\n" + text.replace("\n", "  \r\n") + "\x1a",
        lambda text: text.replace(" 30.0", "3.D+1").replace("-1.0\n", "-1.0   $ bought\n"),
        lambda text: text.replace("BUY ", "name").replace("STOCK", "SELL "),
        lambda text: text.replace("SELL", "UP  ").replace("BUY", "7  "),
    ],
    ids=["blanks", "tabs", "indented", "dos", "fortran", "clashing", "odd names"],
)
def test_other_styles_give_the_same_problem(tmp_path, restyle):
    paths = [tmp_path / name for name in "abc"]
    for path, text in zip(paths, (CORE, TIME, stoch(DEMANDS)), strict=True):
        path.write_bytes(restyle(text).encode())
    assert sg.solve(*sg.read_smps(paths)).objective == pytest.approx(OPTIMUM)


def test_an_explicit_time_file_needs_no_order(tmp_path):
    time = "TIME\nPERIODS EXPLICIT\n ONE\n TWO\nROWS\n BUDGET TWO\n STOCK TWO\n DEMAND TWO\n"
    problem, _ = read(tmp_path, time=time + "COLUMNS\n BUY TWO\n SELL ONE\nENDATA\n")
    assert problem.first_stage == ("SELL",)


def test_files_are_found_by_any_ending_and_unpacked(tmp_path):
    (tmp_path / "p.MPS.gz").write_bytes(gzip.compress(CORE.encode()))
    (tmp_path / "p.time.bz2").write_bytes(bz2.compress(TIME.encode("utf-16")))
    (tmp_path / "p.stoch.xz").write_bytes(lzma.compress(stoch(DEMANDS).encode()))
    for path in (tmp_path, tmp_path / "p", *tmp_path.iterdir()):
        assert is_smps(path) and len(sg.read_smps(path)[1]) == 3
    assert len(sg.read_smps(sorted(tmp_path.iterdir()))[1]) == 3
    assert not is_smps(tmp_path / "p.py") and not is_smps(tmp_path / "q")


def test_stoch_files_may_share_a_core(tmp_path):
    write(tmp_path)
    (tmp_path / "news-1.sto").write_text(stoch("INDEP DISCRETE\n RHS DEMAND 5 1\n"))
    (tmp_path / "news-1.mps").write_text("an extensive form")
    with pytest.warns(sg.Notice, match=r"'news\.cor', 'news\.tim', 'news-1\.sto'"):
        assert rows(sg.read_smps(tmp_path / "news-1.sto")[1]) == [[5, 1]]
    with pytest.raises(sg.DataError, match="several stoch files"):
        sg.read_smps(tmp_path)


@pytest.mark.parametrize(("period", "optimum"), [("T2", 0.5 * 1.2 * 10), ("T3", 10), ("", 10)])
def test_an_entry_is_seen_in_the_period_that_the_file_names(tmp_path, period, optimum):
    sections = f"INDEP DISCRETE\n RHS NEED 0 {period} 0.5\n RHS NEED 10 {period} 0.5\n"
    problem, scenarios = read(tmp_path, sections, TREE_CORE, TREE_TIME)
    sees = "rhs[NEED]" if period == "T2" else "node[2]"
    assert (problem.first_stage, problem.later_stages) == (("X",), (sg.Stage([sees], ["Y"]),))
    assert tree_optimum(problem, scenarios) == pytest.approx(optimum)


@pytest.mark.parametrize("sign", [0, 1])
def test_nodes_that_look_alike_stay_apart(tmp_path, sign):
    sections = (
        "SCENARIOS\n SC A ROOT 0.25 T1\n RHS SIGN 0 NEED 0\n"
        f" SC B A 0.25 T2\n RHS SIGN {sign} NEED 10\n"
        " SC C A 0.25 T3\n RHS NEED 2\n SC D B 0.25 T3\n RHS NEED 12\n"
    )
    problem, scenarios = read(tmp_path, sections, TREE_CORE, TREE_TIME, samples=2)
    assert problem.later_stages[0].sees == ("rhs[SIGN]", "node[2]")[: 2 - sign]
    assert scenarios.values["rhs[NEED]"].tolist() == [0, 2, 10, 12]
    scenarios.save(tmp_path / "tree.csv")
    saved = sg.ScenarioSet(sg.read_table(tmp_path / "tree.csv"))
    assert tree_optimum(problem, saved) == pytest.approx(2 + 0.5 * 1.2 * 10)
    assert sg.solve(problem, saved).objective == pytest.approx(2 + 0.5 * 1.2 * 10)


def test_a_sample_over_more_periods_is_a_tree(tmp_path):
    sections = "INDEP UNIFORM\n RHS SIGN 0 1\n RHS NEED 0 10\n"
    with pytest.warns(sg.Notice, match="6 by 5"):
        problem, scenarios = read(tmp_path, sections, TREE_CORE, TREE_TIME, samples=30)
    assert problem.later_stages[0].sees == ("rhs[SIGN]",)
    assert scenarios.values.groupby("rhs[SIGN]")["rhs[NEED]"].nunique().tolist() == [5] * 6
    with pytest.raises(sg.DataError, match="at least 4 scenarios"):
        read(tmp_path, sections, TREE_CORE, TREE_TIME, samples=3)
