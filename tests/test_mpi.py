"""Real mpiexec, and mpi-sppy's own driver."""

import json
import sys

import pytest
from helpers import FARMER, ROOT, run, scengen
from staged_models import stocking_optimum, uneven_tree

COMMAND = (sys.executable, "-m", "scengen_pyomo")


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_hedging_across_ranks_prints_one_result(ranks, tmp_path):
    done = run("mpiexec", "-n", ranks, *COMMAND, "solve", *FARMER, "--ph", "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["objective"] == pytest.approx(-108_390, rel=1e-3)
    assert result["bound"] <= -108_390 + 1e-3 and result["gap"] <= 1e-3
    assert result["expected_on_data"] == pytest.approx(result["objective"])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("ranks", [2, 3])
def test_a_failing_rank_ends_the_job_with_its_message(ranks, tmp_path):
    model = tmp_path / "model.py"
    model.write_text(
        FARMER[0].read_text()
        + """
import os
def failing(row):
    if os.environ["PMI_RANK"] == "1":
        raise RuntimeError("the licence ran out")
    return build(row)
problem = sg.Problem(failing, ["acres"])
"""
    )
    done = run("mpiexec", "-n", ranks, *COMMAND, "solve", model, FARMER[1], "--ph")
    assert done.returncode != 0 and "the licence ran out" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_script_shares_work_only_when_asked(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        FARMER[0].read_text()
        + f"""
from mpi4py import MPI
data = sg.read_table({str(FARMER[1])!r}) if MPI.COMM_WORLD.rank == 0 else None
if data is not None:
    assert round(sg.evaluate(problem, sg.solve(problem, data).decision, data).mean) == -108_390
solution = sg.solve(problem, data, "ph")
values = sg.outcomes(problem, [solution.decision], data, mpi=True)
assert values.shape == (3, 1) and abs(values.mean() - solution.objective) < 1e-3
"""
    )
    done = run("mpiexec", "-n", 2, sys.executable, script)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_compare_across_ranks_equals_one_process():
    arguments = ("compare", *FARMER, "--sizes", "1,2", "--sets", 2, "--pool", 10)
    shared = run("mpiexec", "-n", 2, *COMMAND, *arguments)
    assert "7,015.56" in shared.stdout and shared.stdout == scengen(*arguments).stdout


@pytest.mark.slow
def test_without_mpi4py(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('not installed')")
    hidden, arguments = {"PYTHONPATH": str(tmp_path)}, ("solve", *FARMER, "--ph", "--json")
    alone = json.loads(scengen(*arguments, env=hidden).stdout)
    assert alone["objective"] == pytest.approx(-108_390, rel=1e-4)
    launched = run("mpiexec", "-n", 2, *COMMAND, *arguments, env=hidden)
    assert launched.returncode != 0 and "scengen-pyomo[mpi]" in launched.stderr


def staged_model(folder):
    model = folder / "model.py"
    model.write_text((ROOT / "tests" / "staged_models.py").read_text() + "problem = stocking()\n")
    return model


@pytest.mark.slow
def test_hedging_on_a_tree_across_ranks(tmp_path):
    script, optimum = staged_model(tmp_path), stocking_optimum(uneven_tree(3))
    script.write_text(
        script.read_text()
        + f"""
solution = sg.solve(problem, uneven_tree(3), sg.PH(max_iterations=3))
assert 0.8 * {optimum} < solution.bound <= {optimum} <= solution.objective + 1e-6 < 1.02 * {optimum}
assert len(solution.later_decisions) == 11
"""
    )
    done = run("mpiexec", "-n", 3, sys.executable, script)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_mpisppys_driver_takes_an_uneven_tree(tmp_path):
    uneven_tree(3).save(tmp_path / "tree.csv")
    done = run(
        *(
            sys.executable,
            "-m",
            "mpisppy.generic_cylinders",
            "--module-name",
            "scengen_pyomo.driver",
        ),
        *("--model-file", staged_model(tmp_path), "--scenario-file", "tree.csv"),
        *("--EF", "--EF-solver-name", "highs"),
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    objective = float(done.stdout.split("EF objective:")[1].split()[0])
    assert objective == pytest.approx(stocking_optimum(uneven_tree(3)))


@pytest.mark.parametrize(("staged", "size"), [(False, 2), (True, 18)])
def test_mpisppys_driver_takes_bundles_that_do_not_divide_the_scenarios(staged, size, tmp_path):
    model, rows, optimum = *FARMER, -108_390
    if staged:
        model, rows, optimum = staged_model(tmp_path), "tree.csv", stocking_optimum(uneven_tree(3))
        uneven_tree(3).save(tmp_path / rows)
    driver = (sys.executable, "-m", "mpisppy.generic_cylinders", "--module-name")
    files = ("scengen_pyomo.driver", "--model-file", model, "--scenario-file", rows)
    flags = ("--scenarios-per-bundle", size, "--EF", "--EF-solver-name", "highs")
    done = run(*driver, *files, *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split("EF objective:")[1].split()[0]) == pytest.approx(optimum)
