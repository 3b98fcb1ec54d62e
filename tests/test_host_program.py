"""A program that imports us finds its process as it left it, also when its threads solve at once.

Each test is a program of its own, since pytest itself replaces standard output and the filters.
"""

import inspect
import os
import re
import sys
import textwrap

import pytest
from helpers import ROOT, run

import scengen_pyomo as sg
from scengen_pyomo.support.output import restores_filters

PRELUDE = """
import gc, logging, os, sys, warnings
from concurrent.futures import ThreadPoolExecutor
import numpy as np, pandas as pd, pyomo.environ as pyo, threadpoolctl
import scengen_pyomo as sg

DAYS = pd.DataFrame({"demand": np.arange(1.0, 41)})

def build(row, power=1):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 50)), pyo.Var(bounds=(0, 50))
    m.cover = pyo.Constraint(expr=m.x + m.y >= row["demand"])
    m.cost = pyo.Objective(expr=m.x + 4 * m.y**power)
    return m

LINEAR, QUADRATIC = sg.Problem(build, ["x"]), sg.Problem(lambda row: build(row, 2), ["x"])

def state():
    loggers = map(logging.getLogger, ("", "pyomo", "pyomo.core", "mpisppy"))
    return {
        "streams": (sys.stdout, sys.stderr, sys.argv[:], sys.path[:], sys.meta_path[:]),
        "descriptors": [os.fstat(number).st_ino for number in (1, 2)],
        "loggers": [(log.level, log.filters[:], log.handlers[:]) for log in loggers],
        "warnings": (warnings.filters[:], warnings.showwarning),
        "environment": dict(os.environ),
        "BLAS": [pool["num_threads"] for pool in threadpoolctl.threadpool_info()],
        "hooks": (sys.gettrace(), sys.getprofile(), gc.isenabled()),
    }

def assert_unchanged(before):
    for part, now in state().items():
        assert now == before[part], (before[part], now)
"""


def printed_by(program, tmp_path, prelude=PRELUDE):
    path = f"{tmp_path}{os.pathsep}{ROOT}"
    source, env = prelude + textwrap.dedent(program), {"PYTHONPATH": path}
    done = run(sys.executable, "-c", source, cwd=tmp_path, env=env | {"OPENBLAS_NUM_THREADS": "2"})
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_threads_that_solve_at_once_get_their_answers_and_change_nothing(tmp_path):
    program = """
    jobs = [
        lambda: sg.solve(QUADRATIC, DAYS.head(3)).objective,
        lambda: sg.solve(LINEAR, DAYS, "auto").objective,
        lambda: sg.evaluate(QUADRATIC, {"x": 2}, DAYS.head(4)).mean,
        lambda: sg.solve(LINEAR, DAYS.head(3), "ph").objective,
        lambda: sg.solve(LINEAR, DAYS, "lshaped").objective,
    ]
    # By hand: 21/8 + (4/3)(3/8)^2, 30 + 4 (55/40), 2 + (1 + 4), and the largest of three demands.
    right = [2.8125, 35.5, 7, 3, 35.5]
    assert np.allclose([job() for job in jobs], right, rtol=2e-3)
    before = state()  # Libraries have now been imported, with their own filters and loggers.
    sys.setswitchinterval(1e-4)
    with ThreadPoolExecutor(3) as pool:
        assert np.allclose(list(pool.map(lambda job: job(), jobs * 4)), right * 4, rtol=2e-3)
    assert_unchanged(before)
    print("from Python", flush=True)
    os.write(1, b"from C")
    """
    assert printed_by(program, tmp_path) == "from Python\nfrom C"


@pytest.mark.parametrize(
    "context",
    ["output.muted()", "runtime.one_blas_thread()", "output.caught_warnings(action='ignore')"],
)
def test_the_first_thread_in_may_be_the_first_out(tmp_path, context):
    program = f"""
    from scengen_pyomo.support import output, runtime

    before, contexts = state(), [{context}, {context}]
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        for thread, context in zip((one, other), contexts):
            thread.submit(context.__enter__).result()
        print("still heard")
        for thread, context in zip((one, other), contexts):
            thread.submit(context.__exit__, None, None, None).result()
    assert_unchanged(before)
    """
    assert printed_by(program, tmp_path) == "still heard\n"


def test_filters_that_a_library_puts_back_late_do_not_stay(tmp_path):
    program = """
    import threading

    first_is_building, second_has_saved, first_is_done = (threading.Event() for _ in range(3))

    def waiting_build(row):
        first_is_building.set()
        second_has_saved.wait()
        return build(row)

    class SlowFrame(pd.DataFrame):  # pandas saves and restores the filters too, but in a moment.
        def __getattribute__(self, name):
            if name == "columns" and first_is_building.is_set() and not second_has_saved.is_set():
                with warnings.catch_warnings():
                    second_has_saved.set()
                    first_is_done.wait()
            return super().__getattribute__(name)

    def first():
        sg.solve(sg.Problem(waiting_build, ["x"]), DAYS)
        first_is_done.set()

    days = SlowFrame(DAYS)
    sg.solve(LINEAR, DAYS), sg.generate(days, 2, "sampling")
    before = state()
    with ThreadPoolExecutor(1) as pool:
        solving = pool.submit(first)
        first_is_building.wait()
        sg.generate(days, 2, "sampling")
        solving.result()
    assert_unchanged(before)
    sys.stderr = sys.stdout
    warnings.warn("still heard")
    """
    assert "still heard" in printed_by(program, tmp_path)


def test_every_public_function_restores_the_filters():
    functions = filter(inspect.isfunction, (getattr(sg, name) for name in sg.__all__))
    wrapper = restores_filters(lambda: None).__code__
    assert [one.__name__ for one in functions if one.__code__ is not wrapper] == []


@pytest.mark.slow
def test_the_first_solve_leaves_output_and_environment_alone(tmp_path):
    program = """
    before = state()
    sg.solve(QUADRATIC, DAYS.head(3))
    sg.solve(LINEAR, DAYS, "auto")
    after = state()
    assert before["streams"][:4] == after["streams"][:4]
    assert before["loggers"][:3] == after["loggers"][:3]
    for part in ("descriptors", "environment", "hooks"):
        assert before[part] == after[part], (before[part], after[part])
    """
    assert printed_by(program, tmp_path) == "" and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_no_module_is_faked_even_for_a_moment(tmp_path):
    (tmp_path / "mpi4py").mkdir()  # As where mpi4py is installed, and no MPI library is.
    (tmp_path / "mpi4py" / "__init__.py").touch()
    (tmp_path / "mpi4py" / "MPI.py").write_text("raise RuntimeError('cannot load MPI library')")
    watch = """
    import sys

    def check(event="import", arguments=()):
        for name in ("scipy.stats", "scipy.integrate", "mpi4py.MPI") * (event == "import"):
            assert name not in sys.modules or getattr(sys.modules[name], "__spec__", None), name

    sys.addaudithook(check)
    from scengen_pyomo import Problem
    """
    program = "print(round(sg.solve(QUADRATIC, DAYS.head(3)).objective, 4)); check()"
    assert printed_by(program, tmp_path, textwrap.dedent(watch) + PRELUDE) == "2.8125\n"


@pytest.mark.parametrize(
    ("call", "home", "cure"),
    [
        (r"from pyomo\S* import .*(standard_repn|identify_)", "", "model/walkers.py"),
        ("functools import .*cached_property", "", "the one in support/threads.py"),
        (r"catch_warnings\(.*action=", "cli", "caught_warnings from support/output.py"),
    ],
)
def test_the_library_avoids_calls_that_threads_cannot_share(call, home, cure):
    for path in (ROOT / "scengen_pyomo").rglob("*.py"):
        if path.parent.name != home:
            assert not re.search(call, path.read_text("utf-8")), f"In {path.name}, use {cure}."
