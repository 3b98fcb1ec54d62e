"""The fitted process and its lattice, against the processes that made the tables."""

import numpy as np
import pandas as pd
import pytest
from long_models import product, rows, tree

from scengen_pyomo.data.table import as_table
from scengen_pyomo.generators.lattices.lattice import is_tree, tree_lattice
from scengen_pyomo.generators.lattices.marginals import series_of
from scengen_pyomo.generators.lattices.process import sample_process
from scengen_pyomo.generators.lattices.quantising import quantise

STAGES = 8


def steps_of(frame, stages=STAGES):
    return [[name for name in frame if name.endswith(f"[{t}]")] for t in range(1, stages + 1)]


def paths(count, memory, seed=0):
    """A skewed amount, a count that follows it, a lasting flag, and a label that cycles."""
    rng, columns = np.random.default_rng(seed), {}
    z, flag, code = rng.normal(size=count), rng.random(count) < 0.5, rng.integers(3, size=count)
    for t in range(1, STAGES + 1):
        z = memory * z + np.sqrt(1 - memory**2) * rng.normal(size=count)
        flag, code = flag ^ (rng.random(count) < 0.1), (code + (rng.random(count) < 0.8)) % 3
        columns[f"amount[{t}]"] = (10 + t) * np.exp(z / 2)
        columns[f"count[{t}]"] = rng.poisson(4 * np.exp(z / 2))
        columns |= {f"flag[{t}]": flag, f"label[{t}]": np.array(["a", "b", "c"])[code]}
    return pd.DataFrame(columns)


def sampled(frame):
    return sample_process(as_table(frame), steps_of(frame), 4_000, np.random.default_rng(0))


def test_the_process_keeps_distributions_memory_and_dependence():
    real = paths(400, 0.8)
    made = sampled(real)
    assert made.dtypes.equals(real.dtypes)

    def facts(frame):
        ranks = frame[["amount[5]", "amount[4]", "count[5]"]].corr("spearman").iloc[0, 1:]
        levels = frame["amount[7]"].quantile([0.1, 0.5, 0.9]) / 40
        cycles = (frame["label[6]"][frame["label[5]"] == "a"] == "b").mean()
        return [*ranks, *levels, (frame["flag[5]"] == frame["flag[6]"]).mean(), cycles]

    assert facts(made) == pytest.approx(facts(paths(20_000, 0.8, 1)), abs=0.06)


@pytest.mark.parametrize("memory", [0, 0.8])
def test_a_real_history_gets_the_forecast_that_its_process_has(memory):
    real, unseen = paths(300, memory).filter(like="amount"), paths(200, memory, 1)
    steps = steps_of(real)
    lattice = quantise(sampled(real), steps, [[]] * STAGES, set(real), 15)
    chances = list(lattice.tracker.follow(unseen))[4]
    z = 2 * np.log(unseen["amount[4]"] / 14)
    expected = 15 * np.exp(memory * z / 2 + (1 - memory**2) / 8)
    errors = chances @ lattice.values[5]["amount[5]"] / expected - 1
    assert errors.abs().mean() < 0.05


def test_columns_form_series_by_their_names_and_positions():
    steps = [["in[n,1]", "in[s,1]", "p1", "jan"], ["p2", "in[n,2]", "in[s,2]", "feb"]]
    expected = [["in[n,1]", "in[n,2]"], ["in[s,1]", "in[s,2]"], ["p1", "p2"], ["jan", "feb"]]
    assert series_of(steps) == expected


def test_trees_are_told_from_raw_paths_and_recombine():
    full = as_table(product(rows(4, 3, 0), 4))
    steps = steps_of(full.frame, 4)
    assert is_tree(full, steps) and is_tree(as_table(tree(4, 0)), steps)
    counts = paths(300, 0.8).filter(like="count")
    assert not is_tree(as_table(counts), steps_of(counts, 3))
    assert list(map(len, tree_lattice(full, steps, [[]] * 4, 100).values)) == [1, 3, 3, 3, 3]
