"""The examples in the README and the docs, run in order as a reader would."""

import re
from pathlib import Path

import pytest
from helpers import ROOT

from experiments.pages import GALLERY, has_examples, matches, pictures, remake, run_examples

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_EXAMPLES = [page for page in PAGES if has_examples(page.read_text(encoding="utf-8"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    if "models.island" in text:
        pytest.importorskip("oemof.solph")
    outputs, printed = run_examples(text, tmp_path)
    for output in outputs:
        assert matches(output.shown, output.printed), (
            f"The page shows\n{output.shown}\nbut its example prints\n{output.printed}\n"
            f"To show that, run: make gallery ARGS={page.relative_to(ROOT)}"
        )
    if page.parent == GALLERY:
        assert outputs and pictures(text)
        assert all((tmp_path / picture.name).exists() for picture in pictures(text))
    if page.name == "hedging.md":  # The farmer's optimum, from both runs of mpi-sppy's driver.
        assert re.search(r"EF objective: -108(390|389\.99)", printed)
        assert re.search(r"-108[345]\d\d\.\d+ +-108[23]\d\d\.\d+", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert Path(page.parent, target).exists(), target


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("cost  24,630.12\n", "cost 24,631.9\n\n", True),
        ("cost 24,630", "cost 24,700", False),
        ("covers 89.6%", "covers 89.7%", True),
        ("covers 89.6%", "covers 89.9%", False),
        ("10 scenarios", "11 scenarios", False),
        ("gap 0", "gap -1.2e-09", True),
        ("saving 5.0", "saving -5.0", False),
        ("2015-11-08", "2015-11-09", False),
        ("optimal in 0.3 s", "optimal in 12 s", True),
        ("optimal in 0.3 s", "stalled in 0.3 s", False),
        ("a\n...\nd", "a\nb\nc\nd", True),
        ("a\n...\nd", "a\nb\nc", False),
        ("x\n...", "a\nb", False),
        ("a", "a\nb", False),
        ("", "a", False),
    ],
)
def test_outputs_match_but_for_timings_and_last_digits(shown, printed, same):
    assert matches(shown, printed) == same


def test_remaking_a_page_renews_its_outputs_and_its_picture(tmp_path):
    def page(first, second):
        return (
            f"```python\nx = 6\nprint(x)\n```\n\n```text\n{first}```\n"
            "```sh\necho new > a.png; seq 3\n```\n```text\n1\n...\n```\n![A](a.png)\n"
            f"```python\nprint(7 * x)\n```\n```text\n{second}```\nProse.\n```text\nkept\n```\n"
        )

    (tmp_path / "page.md").write_text(page("stale\n", ""))
    remake(tmp_path / "page.md")
    assert (tmp_path / "page.md").read_text() == page("6\n", "42\n")
    assert (tmp_path / "a.png").read_text() == "new\n"
