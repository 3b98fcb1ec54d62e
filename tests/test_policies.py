"""Running a policy: deciding stage by stage, policy files, and the commands."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import DATA, MODELS, ROOT, scengen
from long_models import rows, stock, tree

import scengen_pyomo as sg
from models import stocking

FEATURES = ("late price", "lagged demand", "closure")
PROBLEM, UNSEEN = stock(4, FEATURES), rows(4, 11, 1)
STORED = ROOT / "tests" / "policies"


@pytest.fixture(scope="module", params=["cuts", "tree"])
def policy(request):
    if request.param == "tree":
        return sg.solve(PROBLEM, tree(4, 0), risk=sg.CVaR(1, 0.8)).policy
    return sg.solve(PROBLEM, rows(4, 60, 0), sg.SDDP(nodes=5), gap=0.01).policy


def orders(policy, paths):
    return sg.simulate(PROBLEM, policy, paths, report=["buy"]).report


@pytest.mark.slow
def test_changing_the_future_moves_no_earlier_decision(policy):
    before, other = orders(policy, UNSEEN), rows(4, 11, 2)
    for t in (2, 3):
        future = [name for name in UNSEEN if int(name[-2]) >= t]
        after = orders(policy, UNSEEN.assign(**other[future]))
        assert np.allclose(after.iloc[:, :t], before.iloc[:, :t], rtol=0, atol=1e-9)
        assert not np.allclose(after, before)


def test_decide_takes_only_what_was_seen_and_agrees_with_simulate(policy, tmp_path):
    policy.save(tmp_path / "policy.json")
    read = sg.read_policy(tmp_path / "policy.json", stock(4, FEATURES))
    path, decided = UNSEEN.iloc[3], {}
    for t in range(4):
        seen = {name: value for name, value in path.items() if int(name[-2]) <= t}
        step = read.decide(seen, decided)
        assert read.decide(seen) == pytest.approx(step)
        decided |= step
    expected = orders(policy, UNSEEN[3:4]).iloc[0]
    assert [decided[name] for name in expected.index] == pytest.approx(expected.tolist())
    assert read.decide(path, decided).keys() == {"left[4]", "lost[4]"}


def test_decide_goes_on_from_what_was_really_done(policy):
    seen = {"demand": {1: 4}, "price": {1: 2.0}, "shop": {1: "open"}}
    assert policy.decide(seen, {"buy[1]": 1})["lost[1]"] == pytest.approx(3)
    with pytest.raises(sg.DataError, match=r"once 'shop\[1\]' is known"):
        policy.decide({"demand[1]": 4, "price[1]": 2.0}, {"buy[1]": 1})
    with pytest.raises(sg.DataError, match="must be a number"):
        policy.decide(seen | {"price": {1: "dear"}}, {"buy[1]": 1})
    with pytest.raises(sg.ModelError, match=r"lacks 'left\[1\]', 'lost\[1\]' of stage 2"):
        policy.decide(seen, {"buy[1]": 1, "buy[2]": 1})
    with pytest.raises(sg.ModelError, match=r"Did you mean 'buy\[1\]'"):
        policy.decide(seen, {"bu[1]": 1})


def test_a_number_that_never_varied_in_training_is_taken_as_it_comes():
    problem, known = stock(3), rows(3, 40, 0).assign(**{"demand[2]": 0})
    policy, unseen = sg.solve(problem, known, sg.SDDP(nodes=4)).policy, rows(3, 8, 1)
    found = sg.simulate(problem, policy, unseen, report=["buy"])
    without = sg.simulate(problem, policy, unseen.assign(**{"demand[2]": 0}), report=["buy"])
    assert found.infeasible_rows == 0
    assert np.allclose(found.report["buy[2]"], without.report["buy[2]"])


def test_a_file_that_does_not_fit_is_refused_with_the_cause(policy, tmp_path):
    policy.save(path := tmp_path / "policy.json")
    others = {
        "The numbers in 'buy' differ": stock(4, (*FEATURES, "late bound")),
        "The numbers in 'end' differ": stock(4, (*FEATURES, "end")),
        "That minimised, and this maximises": stock(4, (*FEATURES, "maximise")),
        "had 3 later_stages, and this has 2": replace(
            PROBLEM, later_stages=PROBLEM.later_stages[:2]
        ),
        r"stage 2 decides 'left\[1\]', where": stock(4, (*FEATURES, "unnamed")),
    }
    for cause, problem in others.items():
        with pytest.raises(sg.ModelError, match=f"policy.json cannot be used.*{cause}"):
            sg.read_policy(path, problem)
    with pytest.raises(sg.ModelError, match="made for another model"):
        sg.simulate(stock(4), policy, UNSEEN)
    text = path.read_text()
    path.write_text(json.dumps(json.loads(text), indent=2, sort_keys=True), encoding="utf-16")
    assert sg.read_policy(path, PROBLEM).decide() == policy.decide()
    damaged = {
        "not valid JSON": text[: len(text) // 2],
        "changed or damaged": text.replace('"missing": false', '"missing": true'),
        "version 2": text.replace('"version": 1', '"version": 2'),
        "holds no policy": "[1]",
    }
    for cause, content in damaged.items():
        path.write_text(content)
        with pytest.raises(sg.DataError, match=cause):
            sg.read_policy(path, PROBLEM)


def test_so_is_a_model_whose_bound_went_from_none_to_zero():
    def closed(row):
        m = stocking.problem.build(row)
        m.lost.setub(0)
        return m

    with pytest.raises(sg.ModelError, match="The numbers in 'lost' differ"):
        sg.read_policy(STORED / "cuts_v1.json", replace(stocking.problem, build=closed))


def test_paths_that_are_all_infeasible_are_counted():
    def closed(row):
        m = stocking.problem.build(row)
        m.lost.setub(0)
        return m

    problem, paths = (
        replace(stocking.problem, build=closed),
        sg.read_table(DATA / "demand_paths.csv"),
    )
    found = sg.simulate(problem, paths.head(1), 100 * paths.head(1))
    assert found.infeasible_rows == 1 and found.mean == np.inf


@pytest.mark.parametrize("kind", ["cuts", "look-ahead", "tree"])
def test_files_of_the_first_version_still_decide_the_same(kind):
    """Add files to tests/policies, and never change them."""
    policy = sg.read_policy(STORED / f"{kind}_v1.json", stocking.problem)
    expected = json.loads((STORED / "decisions_v1.json").read_text())[kind]
    assert policy.decide({"demand[1]": 31}) == pytest.approx(expected)


def test_the_fan_of_a_variable(policy):
    (axes,) = policy.plot(["buy"], UNSEEN).axes
    medians = orders(policy, UNSEEN).quantile(0.5, interpolation="lower")
    assert axes.lines[0].get_ydata() == pytest.approx(medians.to_numpy())


@pytest.mark.slow
def test_the_commands_train_try_save_and_decide(tmp_path):
    model, data = MODELS / "stocking.py", DATA / "demand_paths.csv"
    flags = "--sddp", "--nodes", 6, "-o", "policy.json", "--plot", "steps.png", "--report", "make"
    done = scengen("solve", model, data, *flags, "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["held_out_rows"], result["rows"]) == (60, 300)
    assert result["foresight"] < result["simulated"] < result["mean_path"]
    assert result["bound_holds_for"] == "the fitted process alone"
    assert (tmp_path / "steps.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "seen.csv").write_text("Demand[1];DEMAND[2]\n12,5;\n")
    (tmp_path / "done.csv").write_text("make[1],10\n")
    files = "policy.json", "seen.csv", "done.csv", "-o", "done.csv"
    done = scengen("decide", model, *files, "--json", cwd=tmp_path)
    policy = sg.read_policy(tmp_path / "policy.json", stocking.problem)
    expected = policy.decide({"demand[1]": 12.5}, {"make[1]": 10})
    assert json.loads(done.stdout) == {"stage": 2, "decision": expected}
    assert policy.decide({"Demand": {1: 12.5}}, {"make[1]": 10}) == expected
    assert policy.decide({"demand[1]": 12.5, "DEMAND[1]": 0}, {"make[1]": 10}) == expected
    assert expected["lost[1]"] == 2.5 and policy.decide() == result["decision"]
    (tmp_path / "seen.csv").write_text("value,column\n12.5,Demand[1]\n")
    done = scengen("decide", model, *files, cwd=tmp_path)
    assert done.returncode == 1 and "Stage 3 is decided once 'demand[2]'" in done.stderr
