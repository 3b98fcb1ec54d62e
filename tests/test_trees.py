"""Trees from data."""

import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from staged_models import paths, stocking, uneven_tree

import scengen_pyomo as sg
from scengen_pyomo.data.nodes import Nodes
from scengen_pyomo.support.errors import RareEventNotice

# A model that is not linear gets the plain tree, which is quick.
CURVED = stocking(curved=True)


def reading_all(*sees):
    def build(row):
        dict(row)
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(sees) + 1), bounds=(0, 1))
        m.cost = pyo.Objective(expr=sum(m.x.values()) ** 2)
        return m

    stages = [sg.Stage(names, [f"x[{k + 1}]"]) for k, names in enumerate(sees)]
    return sg.Problem(build, ["x[0]"], later_stages=stages)


def node_means(tree, by, of):
    frame = tree.to_frame()
    shares = frame.groupby(by)["probability"].sum()
    return (frame[of] * frame["probability"]).groupby(frame[by]).sum() / shares


def mixed(rows, seed=0):
    """Two steps of a count, a flag, a label, a narrow float, and a total of two counts."""
    rng, columns = np.random.default_rng(seed), {}
    wet = rng.random(rows) < 0.4
    for t in (1, 2):
        wet ^= rng.random(rows) < 0.1
        a, b = rng.poisson(20 + 15 * wet), 10 * rng.poisson(9, rows)
        columns |= {f"a[{t}]": a, f"b[{t}]": b, f"total[{t}]": a + b, f"wet[{t}]": wet.copy()}
        columns[f"sky[{t}]"] = np.where(wet, rng.choice(["rain", "=snow"], rows), "1")
        columns[f"heat[{t}]"] = rng.gamma(1, 3, rows).astype("float32")
    data = pd.DataFrame(columns)
    return data, reading_all([name for name in data if name.endswith("[1]")])


@pytest.mark.parametrize(("rows", "problem"), [(300, stocking()), (30_000, CURVED)])
def test_means_spreads_and_memory_are_kept(rows, problem):
    data = paths(rows)
    with warnings.catch_warnings(action="error", category=sg.Notice):
        tree = sg.generate(data, (4, 3, 3), problem=problem)
    assert Nodes.of(tree.values, [[name] for name in data]).branching() == [4, 3, 3]
    assert tree.probabilities @ tree.values.to_numpy() == pytest.approx(data.mean().to_numpy())
    made = np.cov(tree.values.T, aweights=tree.probabilities, ddof=0)
    assert made == pytest.approx(data.cov().to_numpy(), rel=0.05)
    for before, after in (("demand[1]", "demand[2]"), ("demand[2]", "demand[3]")):
        means = node_means(tree, before, after)
        assert means.to_numpy() == pytest.approx(30 + 0.8 * (means.index - 30), abs=1.5)


def test_four_children_give_nearly_the_first_decision_of_forty():
    problem, data = stocking(2), paths(2_000, periods=2)
    few, many = (sg.solve(problem, sg.generate(data, (n, 2), problem=problem)) for n in (4, 40))
    assert few.decision["make[1]"] == pytest.approx(many.decision["make[1]"], abs=1.5)


def test_a_link_that_is_not_linear_is_kept_and_noise_is_not():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-1, 1, 500), rng.normal(size=500)
    bent = pd.DataFrame({"x": x, "y": 10 * x**2 + noise})
    means = node_means(sg.generate(bent, (5, 2), problem=reading_all(["x"])), "x", "y")
    assert means.to_numpy() == pytest.approx(10 * means.index**2, abs=0.8)
    tree = sg.generate(bent.assign(y=noise), (5, 2), problem=reading_all(["x"]))
    assert np.ptp(node_means(tree, "x", "y")) < 0.1


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([1, 3, 40, 400]), st.integers(1, 6), st.booleans())
def test_values_are_valid_for_their_kind(seed, rows, count, sampling):
    data, problem = mixed(rows, seed)
    tree = sg.generate(data, (count, 3), "sampling" if sampling else "copula", problem=problem)
    made = tree.values
    assert made.dtypes.equals(data.dtypes) and len(made) <= 3 * count
    numbers = data.select_dtypes("number").columns
    assert made[numbers].ge(data[numbers].min()).all().all()
    assert made[numbers].le(data[numbers].max()).all().all()
    for t in (1, 2):
        assert (made[f"wet[{t}]"] == (made[f"sky[{t}]"] != "1")).all()
        assert (made[f"b[{t}]"] % 10 == 0).all()
        if rows > 3 or sampling:
            assert (made[f"a[{t}]"] + made[f"b[{t}]"] == made[f"total[{t}]"]).all()


def test_counts_and_flags_keep_their_means():
    counts = paths(400).round().astype(int)
    tree = sg.generate(counts, (4, 3, 3), problem=CURVED)
    assert tree.probabilities @ tree.values.to_numpy() == pytest.approx(counts.mean().to_numpy())
    data, problem = mixed(2_000)
    tree = sg.generate(data, (6, 6), problem=problem)
    assert node_means(tree, "wet[1]", "wet[2]").tolist() == pytest.approx([0.1, 0.9], abs=0.06)
    numbers = data.select_dtypes(["number", "bool"]).astype(float)
    errors = tree.probabilities @ tree.values[numbers.columns].astype(float) - numbers.mean()
    assert (errors.abs() < 0.06 * numbers.std()).all()


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx", "parquet"])
def test_saving_neither_merges_nor_splits_nodes(ending, tmp_path):
    data, problem = mixed(200)
    data.loc[::5, "heat[1]"] = np.nan
    tree = sg.generate(data, (8, 3), problem=problem, missing="keep")
    assert 0 < tree.values["heat[1]"].isna().mean() < 0.6
    tree.save(tmp_path / f"tree.{ending}")
    back = sg.ScenarioSet(sg.read_table(tmp_path / f"tree.{ending}"), missing="keep")
    before, after = (Nodes.of(s.values, problem._steps(s.values)) for s in (tree, back))
    assert before.branching() == [8, 3] and (before.of_row == after.of_row).all()


def test_weights_count_and_a_tree_that_fits_is_kept():
    data = paths(400)
    weights = np.exp(data["demand[1]"] / 10)
    tree = sg.generate(data, (3, 2, 2), problem=CURVED, weights=weights)
    means = np.average(data, axis=0, weights=weights)
    assert tree.probabilities @ tree.values.to_numpy() == pytest.approx(means)
    own = uneven_tree(0)
    again = sg.generate(own, (3, 3, 3), problem=CURVED).to_frame()
    both = own.to_frame().merge(again, on=list(own.values))
    assert len(both) == len(own) and np.allclose(both["probability_x"], both["probability_y"])


def test_columns_that_the_model_ignores_change_nothing():
    data = paths(200)
    wider = data.assign(date=pd.date_range("2020", periods=200), other=np.arange(200.0) % 17)
    plain, made = (sg.generate(d, (3, 2, 2), problem=CURVED) for d in (data, wider))
    assert made.values[data.columns].to_numpy() == pytest.approx(plain.values.to_numpy())


def test_raw_paths_that_would_fit_the_branching_are_still_branched():
    with warnings.catch_warnings(action="error", category=sg.Notice):
        assert len(sg.generate(paths(8), (8, 2, 2), problem=CURVED)) > 16


def test_a_tree_without_branches_at_its_end_is_called_foresight():
    with pytest.warns(sg.Notice, match="foresight: from stage 3 on"):
        sg.generate(paths(100), (4, 3, 1), problem=CURVED)


def test_the_plot_has_a_line_for_each_node():
    tree = sg.generate(paths(50), (3, 2, 2), problem=CURVED)
    fan, nodes = tree.plot(CURVED, paths(50)).axes
    assert len(fan.lines) == 50 + 1
    assert [len(lines.get_segments()) for lines in nodes.collections[::2]] == [3, 6, 12]


@pytest.mark.parametrize(
    ("n", "options", "message"),
    [
        ([10], {}, "10 plain scenarios"),
        (10, {}, r"10 plain scenarios would give .* foresight.*\(4, 3, 3\)"),
        ((4, 3), {}, r"wrong length. Columns become known in 3 steps \('demand\[1\]'; "),
        ((4, 3, 3, 2), {}, "wrong length"),
        ((4, 0, 3), {}, "at least 1, not 0"),
        ((4, 3, 3), {"problem": None}, "Pass problem="),
        ((4, 3, 3), {"method": "selection"}, "selection method is for two stages only"),
        (10, {"method": "annealing"}, "annealing method is for two stages only"),
        ((4, 3, 3), {"method": sg.Copula(refine=False)}, "options are for two stages only"),
        ((4, 3, 3), {"pin": [0]}, "cannot be pinned in a tree"),
    ],
)
def test_refusals(n, options, message):
    with pytest.raises(sg.ScengenError, match=message):
        sg.generate(paths(50), n, **{"problem": stocking()} | options)


UNEQUAL_WEIGHTS = {
    "fading": lambda rows: 0.8 ** rows[::-1],
    "mostly zero": lambda rows: rows % 7 == 0,
    "one row": lambda rows: rows == 5,
    "one dominant row": lambda rows: np.where(rows == 5, 1e9, 1),
    "one overwhelming row": lambda rows: np.where(rows == 5, 1e300, 1),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", UNEQUAL_WEIGHTS)
def test_rows_of_very_unequal_weight_give_a_tree_with_their_means(kind):
    data, weights = paths(200, periods=2), UNEQUAL_WEIGHTS[kind](np.arange(200))
    tree = sg.generate(data, (3, 2), problem=stocking(2), weights=weights)
    means = np.average(data, axis=0, weights=weights)
    assert tree.probabilities @ tree.values.to_numpy() == pytest.approx(means)


@pytest.mark.parametrize("branching", [(1, 6, 6), (6, 1, 6), (6, 6, 1)])
def test_an_amount_with_one_child_is_no_rare_event(branching):
    amounts = np.random.default_rng(0).lognormal(size=(500, 3))
    data = pd.DataFrame(amounts, columns=["a", "b", "c"])
    with warnings.catch_warnings(action="error", category=RareEventNotice):
        sg.generate(data, branching, problem=reading_all(["a"], ["b"]))


def test_a_tree_tells_of_a_rare_event_and_not_of_the_amounts_beside_it():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 8))).add_prefix("x")
    data["outage"] = np.arange(500) == 7
    with pytest.warns(RareEventNotice, match="them: 'outage' = 1. If .* more children"):
        sg.generate(data, (2, 2), problem=reading_all(["x0", "x1", "x2", "x3"]))
