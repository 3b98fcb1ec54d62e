"""The studies, in small."""

import hashlib
import itertools
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, run

from experiments import cases, coverage, thesis, thesis_recipe, thesis_report, yardstick
from models import knapsack


def test_the_default_knapsacks_stay_as_released():
    sack = knapsack.instance(3)
    flags = sack.history(50).to_numpy().astype("<i8").tobytes()
    assert hashlib.sha256(flags).hexdigest()[:12] == "841045531b15"
    assert (sack.capacity, sack.penalty) == (446.5, 3.1209406494960805)
    assert sack.history(50, True)["price0"].sum() == pytest.approx(4250.546671272084, rel=1e-12)


def test_a_recipe_sets_the_correlation_the_penalty_and_the_price_rule():
    recipe = knapsack.Recipe(factors=4, explained=0.8, shifted=False, penalty=2, by_formula=True)
    sack = knapsack.instance(0, recipe=recipe)
    assert np.diag(sack.correlation) == pytest.approx(1)
    assert np.isclose(np.linalg.eigvalsh(sack.correlation), 0.2).sum() == 21 - 4
    assert sack.penalty * sack.weights.sum() == pytest.approx(2 * sack.prices.sum())
    assert sack.history(9, True).equals(sack.history(9, True, by_formula=True))
    assert not sack.history(9, True).equals(sack.history(9, True, by_formula=False))


@pytest.mark.parametrize("penalty", [0.5, 1, 3])
@pytest.mark.parametrize("rows", [1, 6, 100])
def test_the_search_finds_the_best_of_all_choices(penalty, rows):
    choices = pd.DataFrame(itertools.product([0, 1], repeat=8))
    for seed in range(10):
        sack = knapsack.instance(seed, 8, knapsack.Recipe(3, 0.9, seed < 5, penalty))
        data = sack.history(rows, seed % 2 == 1, seed)
        found = thesis_recipe.best_choice(sack, thesis_recipe.Outcomes.of(sack, data))
        value = sack.closed_form(pd.DataFrame([found]), data).mean()
        assert value == pytest.approx(sack.closed_form(choices, data).mean(axis=0).max())


def test_the_search_recovers_the_recipe_behind_its_targets(monkeypatch):
    recipes, seeds = [knapsack.Recipe(3, 0.9, False, 1), knapsack.Recipe(6, 0.99, False, 0.5)], [0]
    for variant, prices in thesis_recipe.VARIANTS.items():
        figures = thesis_recipe.sampling_figures(recipes[1], prices, 0)
        monkeypatch.setitem(thesis_recipe.THESIS_SAMPLING, variant, figures)
    table = thesis_recipe.ranked(recipes, seeds)
    assert list(table.index) == [1, 0]
    assert table["distance"][1] == 0 < table["distance"][0]


@pytest.mark.slow
def test_the_thesis_study_in_small(tmp_path):
    done = run(sys.executable, "-m", "experiments.thesis", "--smoke", "-o", tmp_path, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.glob("figure_4_?.png"))) == 5
    taus = pd.read_csv(tmp_path / "table_4_2.csv", index_col=0)["5"]
    assert len(taus) == 5 + 3 and taus["selection"] > taus["sampling"]
    assert taus["copula-classic in the thesis"] == 0.935


def test_the_study_runs_on_seeds_that_did_not_choose_its_recipe():
    assert max(*thesis_recipe.SCREENING_SEEDS, *thesis_recipe.FINAL_SEEDS) < thesis.FIRST_SEED
    assert knapsack.MATCHED in thesis_recipe.RECIPES


def test_the_tables_come_from_the_saved_results(tmp_path):
    with pytest.raises(SystemExit, match="lacks the study's results"):
        thesis_report.report(tmp_path)
    (tmp_path / "raw").mkdir()
    cells = list(itertools.product(thesis_recipe.VARIANTS, thesis_report.THESIS_METHODS, (5, 25)))
    rows = pd.DataFrame(cells, columns=["variant", "method", "size"])
    rows[[*thesis_report.FIGURES.values(), "items_taken", "gap_of_taking_all"]] = 0.125
    for instance, tau in enumerate((0.8, 0.9, 1.0)):
        part = rows.assign(recipe="harder", instance=instance, tau=tau)
        part.to_csv(tmp_path / "raw" / f"measures_{instance}.csv", index=False)
    tables = {name: table for name, _, table in thesis_report.tables(tmp_path)}
    assert tables["harder_table_4_3"].loc["annealing", 25] == "0.900 ± 0.100"
    assert tables["harder_table_4_3"].loc["annealing in the thesis", 5] == "0.939"
    assert tables["harder_stability_fixed"].loc["sampling", 5] == "12.5 ± 0.0"
    assert tables["harder_shortfalls"].loc["copula-classic", "fixed prices"] == "0.072"


@pytest.mark.slow
def test_the_yardstick_ranks_selection_above_sampling():
    trial = yardstick.trial(cases.built_in()["farmer"], 0)
    records = yardstick.run_trial(trial, 0, ("sampling", "selection"), {})
    ratios = yardstick.ratios(pd.DataFrame(records).assign(case="farmer"))
    assert (ratios[["error", "gap"]] < 0.2).all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0, 0.8])
def test_the_gap_bound_covers_the_true_gap(memory):
    assert sum(coverage.one_run(2, 200, memory, seed)["bound holds"] for seed in range(20)) >= 17
