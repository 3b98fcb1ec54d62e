"""The examples in the README and the docs, run in order as a reader would."""

import re
import shutil
import sys
from pathlib import Path

import pytest
from helpers import MODELS, ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
WITH_EXAMPLES = [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples(page, tmp_path):
    if page.name == "frameworks.md":
        pytest.importorskip("oemof.solph")
    shutil.copytree(MODELS, tmp_path / "models")
    script = ["import subprocess"]
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "sh":
            script.append(f"subprocess.run(['sh', '-ec', {code!r}], check=True)")
        elif named := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / named[1]).write_text(code)
        else:
            script.append(code)
    (tmp_path / "examples.py").write_text("\n".join(script))
    done = run(sys.executable, "examples.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    if page.name == "hedging.md":  # The farmer's optimum, from both runs of mpi-sppy's driver.
        assert re.search(r"EF objective: -108(390|389\.99)", done.stdout)
        assert re.search(r"-108[345]\d\d\.\d+ +-108[23]\d\d\.\d+", done.stdout)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert Path(page.parent, target).exists(), target
