"""Fit, notebook displays and the HTML page."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from helpers import demands, newsvendor
from scipy import stats

import scengen_pyomo as sg

HOSTILE = "<script>alert(1)</script> $\\bad{$"


def test_fit_against_pandas_and_scipy():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(100, 3)).cumsum(axis=1)).assign(kind=list("abcd") * 25)
    part, numbers = data.iloc[:10], [0, 1, 2]
    fit = sg.ScenarioSet(part).fit(data)
    shift = (part[numbers].mean() - data[numbers].mean()) / data[numbers].std(ddof=0)
    assert fit.table["mean_error"][numbers].tolist() == pytest.approx(shift.tolist())
    assert fit.table["distance"][0] == pytest.approx(stats.ks_2samp(part[0], data[0]).statistic)
    assert fit.table["distance"]["kind"] == pytest.approx(0.1)
    errors = part[numbers].corr() - data[numbers].corr()
    assert fit.correlation_errors.to_numpy() == pytest.approx(errors.to_numpy())
    assert len(fit.plot("pairs").axes) == 3


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


@pytest.mark.slow
def test_the_page_stands_alone_and_users_text_stays_text(tmp_path):
    data = demands(60).assign(**{HOSTILE: np.arange(60.0), "=1+1": [HOSTILE, None] * 30})
    methods = {HOSTILE: "copula"}
    result = sg.compare(newsvendor(), data, [2, 4], methods=methods, sets=2, missing="keep")
    result.save(tmp_path / "report")
    page = Page((tmp_path / "report" / "index.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags and HOSTILE in page.text and "highspy" in page.text
    assert len(page.sources) == len(list(tmp_path.glob("report/*.png"))) == 10
    assert all(source.startswith("data:image/png") for source in page.sources)
    assert '"\'=1+1"' in (tmp_path / "report" / "fit.csv").read_text()
    assert page.text.index("recommended decision") < page.text.index("mean cost on all 60 rows")
    assert page.text.index("mean cost on all 60 rows") < page.text.index("Sets made from all rows")
    decision = pd.read_csv(tmp_path / "report" / "decision.csv", index_col=0)["value"]
    assert decision.to_dict() == pytest.approx(result.decision)
    saved = pd.read_csv(tmp_path / "report" / "measures.csv")
    assert saved["tau"].tolist() == pytest.approx(result.table["tau"].tolist())
    scenarios = result.scenarios(HOSTILE, 4)
    for shown in (result, scenarios, scenarios.fit(data), sg.solve(newsvendor(), scenarios)):
        assert "table" in (tags := Page(shown._repr_html_()).tags) and "script" not in tags
