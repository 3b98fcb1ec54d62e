"""Workers that are spawned, as on macOS and Windows, give the answers of one process."""

import importlib
import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
import warnings
from dataclasses import replace

import numpy as np
import psutil
import pytest
import smps_files
from helpers import ROOT, demands, newsvendor, newsvendor_costs, run
from spawned import all_shared, eager

import scengen_pyomo as sg
from scengen_pyomo.model.loading import load_problem
from scengen_pyomo.support import parallel
from scengen_pyomo.support.parallel import ALONE

pytestmark = pytest.mark.skipif(ALONE.cores < 2, reason="There is only one core")

ITEMS = list(range(12))
ENV = {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}
MODEL = """
import pyomo.environ as pyo
import scengen_pyomo as sg

PENALTY = 4

def build(row):
    m = pyo.ConcreteModel()
    m.stock, m.short = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.cover = pyo.Constraint(rule=lambda m: m.stock + m.short >= float(row["demand"]))
    m.cost = pyo.Objective(expr=m.stock + (PENALTY if row["demand"] > 90 else 4) * m.short)
    return m

problem = sg.Problem(build, ["stock"])
"""


@pytest.fixture
def jobs(monkeypatch):
    return eager(monkeypatch)


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Writes a module and imports it, from a folder of the user's or as an installed package."""
    names = []

    def make(name, text, folder="own"):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / f"{name}.py").write_text(textwrap.dedent(text))
        monkeypatch.syspath_prepend(tmp_path / folder)
        names.append(name)
        return importlib.import_module(name)

    yield make
    for name in names:
        del sys.modules[name]


def check_costs(problem, penalty):
    """Only the last rows, which a worker builds, have a demand that reaches `PENALTY`."""
    demand = np.arange(1.0, 131)
    costs = sg.outcomes(problem, [{"stock": 5}], demands(130).assign(demand=demand))[:, 0]
    assert costs == pytest.approx(5 + np.where(demand > 90, penalty, 4) * np.maximum(demand - 5, 0))


def test_a_notebooks_functions_take_their_latest_globals_along(jobs):
    cells = {"__name__": "__main__"}
    exec(MODEL, cells)
    for cells["PENALTY"] in (7, 9):
        check_costs(replace(cells["problem"]), cells["PENALTY"])
    assert len(jobs) == 2 and all_shared(jobs)


def test_a_module_that_was_changed_after_its_import_travels_as_it_is(jobs, module, tmp_path):
    model = module("own_model", MODEL)
    model.PENALTY = 7
    (tmp_path / "own" / "own_model.py").write_text("raise SystemExit('edited since')")
    check_costs(model.problem, 7)
    assert all_shared(jobs)


def test_a_model_file_may_import_its_settings_as_it_builds(jobs, module, tmp_path):
    module("own_settings", "PENALTY = 4").PENALTY = 8
    text = MODEL.replace("    m = pyo", "    from own_settings import PENALTY\n    m = pyo")
    (file := tmp_path / "own" / "model.py").write_text(text)
    check_costs(load_problem(file), 8)
    assert all_shared(jobs)


def test_a_module_and_its_functions_keep_one_namespace(jobs, module):
    legacy = module("own_legacy", "ROW = 0\ndef double(): return 2 * ROW")

    def work(item):
        legacy.ROW = item
        return legacy.double()

    assert ALONE.map(work, ITEMS) == [2 * item for item in ITEMS] and all_shared(jobs)


def test_an_installed_package_is_used_only_while_its_settings_are_its_own(jobs, module):
    model = module("installed_model", MODEL, "site-packages")
    check_costs(replace(model.problem), 4)
    assert all_shared(jobs)
    model.PENALTY = 7
    check_costs(replace(model.problem), 7)
    assert "installed_model.PENALTY" in jobs[-1]["refusal"] and not jobs[-1]["used"]


def test_the_environment_and_the_folder_are_those_of_each_job(jobs, monkeypatch, tmp_path):
    for name in ("one", "two"):
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        monkeypatch.setenv("PLANT", name)
        found = ALONE.map(lambda _: (os.environ["PLANT"], os.path.basename(os.getcwd())), ITEMS)
        assert set(found) == {(name, name)}
    assert all_shared(jobs)


def test_what_a_worker_cannot_repeat_is_done_in_this_process(jobs, module, monkeypatch):
    module("own_hidden", "RATE = 1").RATE = 2
    lock, here = threading.Lock(), os.getpid()
    works = {
        "pickle": lambda item: lock.locked() + 2 * item,
        "differs": lambda item: 2 * item + (os.getpid() != here),
        "own_hidden": lambda item: item * (2 if item < 6 else __import__("own_hidden").RATE),
    }
    monkeypatch.setattr(parallel, "_SECONDS_WORTH_A_NOTICE", 0)
    for cause, work in works.items():
        with pytest.warns(sg.Notice, match=f"one core.*{cause}"):
            assert ALONE.map(work, ITEMS) == [2 * item for item in ITEMS]


@pytest.mark.slow
def test_the_first_error_is_raised_here_and_a_lost_worker_costs_nothing(jobs):
    class Refused(Exception):
        pass

    def work(item):
        if item in (7, 10):
            raise Refused(item)

    with pytest.raises(Refused, match="7"):
        ALONE.map(work, ITEMS)
    here = os.getpid()
    assert (
        ALONE.map(lambda i: os._exit(1) if i == 11 and os.getpid() != here else i, ITEMS) == ITEMS
    )
    assert ALONE.map(abs, ITEMS) == ITEMS and jobs[-1]["used"]


def test_warnings_and_prints_arrive_in_order_and_obey_the_filters(jobs, capsys):
    def work(item):
        print(item, end=" ")
        warnings.warn(f"row {item}", stacklevel=1)

    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "row 9", module=__name__)
        ALONE.map(work, ITEMS)
    assert [str(one.message) for one in raised] == [f"row {i}" for i in ITEMS if i != 9]
    assert capsys.readouterr().out.split() == list(map(str, ITEMS)) and all_shared(jobs)


def creator(name):
    from mpisppy.utils import sputils

    model = newsvendor().build({"demand": float(name[4:])})
    sputils.attach_root_node(model, model.stock, [model.stock])
    return model


def from_smps(folder):
    texts = (smps_files.CORE, smps_files.TIME, smps_files.stoch(smps_files.DEMANDS))
    for ending, text in zip(("cor", "tim", "sto"), texts, strict=True):
        (folder / f"news.{ending}").write_text(text)
    return sg.read_smps(folder / "news.cor")


def test_smps_files_and_scenario_creators_are_shared(jobs, tmp_path):
    problem, scenarios = from_smps(tmp_path)
    costs = sg.outcomes(replace(problem, compilation="off"), [{"BUY": 25}], scenarios)
    assert sorted(costs[:, 0]) == pytest.approx([-50, -35, -5]) and all_shared(jobs)
    problem, scenarios = sg.from_mpisppy(creator, [f"scen{k}" for k in range(6)])
    costs = sg.outcomes(replace(problem, compilation="off"), [{"stock": 2}], scenarios)
    assert costs == pytest.approx(newsvendor_costs([2], range(6)))
    assert all_shared(jobs) and jobs[-1]["used"]


@pytest.mark.slow
def test_a_comparison_and_a_backtest_are_those_of_one_process(jobs, monkeypatch):
    days, problem = demands(48).assign(day=range(48)), newsvendor()

    def results():
        compared = sg.compare(problem, days, sizes=[2], methods=["sampling"], sets=4, pool=6)
        tested = sg.backtest(problem, days, n=3, method="sampling", time="day", start=40, refit=2)
        return compared.table.filter(regex="^(?!.*seconds)").to_csv(), tested.values.to_csv()

    shared = results()
    assert all_shared(jobs) and sum(job["used"] > 0 for job in jobs) >= 2
    monkeypatch.setenv("SCENGEN_WORKERS", "off")
    assert results() == shared


def test_the_switch_refuses_other_values(monkeypatch):
    monkeypatch.setenv("SCENGEN_WORKERS", "threads")
    with pytest.raises(sg.ScengenError, match="SCENGEN_WORKERS cannot be 'threads'"):
        ALONE.map(abs, ITEMS)


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_leaves_no_process(tmp_path):
    script = """
import pandas as pd, psutil, spawned, warnings
warnings.simplefilter("ignore", sg.Notice)
print("once")
jobs, PENALTY = spawned.eager(), 6
print(sg.evaluate(problem, {"stock": 0}, pd.DataFrame({"demand": range(91, 222)})).mean)
assert spawned.all_shared(jobs), jobs
print(*(child.pid for child in psutil.Process().children(recursive=True)))
"""
    (tmp_path / "script.py").write_text(MODEL + script)
    done = run(sys.executable, "script.py", cwd=tmp_path, env=ENV)
    assert done.returncode == 0 and not done.stderr, done.stderr
    once, mean, *children = done.stdout.split()
    assert (once, float(mean)) == ("once", pytest.approx(6 * 156)) and children
    deadline = time.monotonic() + 30  # Python's resource trackers end a moment after their parent.
    while any(map(is_running, map(int, children))):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.skipif(sys.platform == "win32", reason="It sends signals to a process group")
@pytest.mark.parametrize("ending", ["Ctrl-C", "an interrupt of the parent alone", "a kill"])
def test_busy_workers_end_with_their_job(ending):
    script = """
import os, signal, time
from scengen_pyomo.support.parallel import ALONE

def work(item):
    os.write(1, b"busy\\n")
    time.sleep(100)

signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    ALONE.map(work, range(40), slow=True)
except KeyboardInterrupt:
    print("stopped")
"""
    env, pipes = os.environ | ENV | {"SCENGEN_WORKERS": "spawn"}, subprocess.PIPE
    process = subprocess.Popen(
        [sys.executable, "-c", script], env=env, stdout=pipes, stderr=pipes, start_new_session=True
    )
    assert process.stdout.readline() == process.stdout.readline() == b"busy\n"
    if ending == "Ctrl-C":
        os.killpg(process.pid, signal.SIGINT)
    else:
        process.send_signal(signal.SIGKILL if ending == "a kill" else signal.SIGINT)
    printed, errors = process.communicate(timeout=60)  # The pipes close once all have ended.
    assert ending == "a kill" or (b"stopped" in printed and not errors), errors
