import html
import io
import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pyroverma as pv
from benchmarks.ordinary_designs import with_steps
from pyroverma.drawing.figures import as_svg
from pyroverma.present.wording import number
from tests.present.examples import EXAMPLES, adjustment

ODD = "<b>=1+1_%"


def page(result, folder):
    pv.write_report(result, folder / "report.html")
    return re.sub(r'src="[^"]*"', "", (folder / "report.html").read_text())


@pytest.mark.parametrize("example", EXAMPLES)
def test_the_report_shows_the_results_own_numbers(example, tmp_path):
    result = example()
    text = html.unescape(page(result, tmp_path))
    last = result if isinstance(result, pv.Estimate) else list(result.values())[-1]
    for value in (last.estimate, *last.ci()):
        assert number(value, last.se) in text
    assert f"{last.arms.rows[0]:,.0f}" in text
    assert str(last.functional) in text
    assert pv.__version__ in result.methods() and "seed 0" in result.methods()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["format_version"] == 1


def test_plain_adjustment_reads_plainly(tmp_path):
    found = adjustment()
    text = page(found, tmp_path)
    assert "risk ratio" in " ".join(found.summary().split("\n\n")[0].split())
    assert "X8" in str(found.functional)
    for jargon in ("verma,", "optimal", "+0.0%", "basis"):
        assert jargon not in (found.summary() + text).replace("pyroverma", "")
    assert pickle.loads(pickle.dumps(found)).balance().equals(found.balance())


@pytest.mark.parametrize("options", [{"nuisance": "glm"}, {}, {"among": {"A": 1}}])
def test_balance_and_arms_agree_with_a_plain_calculation(options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"X": rng.normal(5, 2, 900), "S": rng.integers(0, 2, 900)})
    data["A"] = 1 * (rng.random(900) < expit(0.3 * (data.X - 5) + data.S - 0.5))
    data["Y"] = data.X + rng.normal(size=900)
    found = pv.estimate("A -> Y", data, "A", "Y", covariates=["X", "S"], **options)
    p = found.nuisance_values["p(A=1)"]
    weight = np.where(data.A, 1 / p, 1 / (1 - p)) * (p if "among" in options else 1)
    arms = [data.assign(w=weight).query("A == @a") for a in (1, 0)]
    for row in found.balance().itertuples():
        x = [arm[row.covariate] for arm in arms]
        spread = ((x[0].var(ddof=0) + x[1].var(ddof=0)) / 2) ** 0.5
        after = np.average(x[0], weights=arms[0].w) - np.average(x[1], weights=arms[1].w)
        assert (row.before, row.after) == pytest.approx(
            ((x[0].mean() - x[1].mean()) / spread, after / spread)
        )
    assert len(found.balance()) == 2
    assert found.crude == pytest.approx(arms[0].Y.mean() - arms[1].Y.mean())
    assert found.estimate == pytest.approx(found.arms.adjusted @ [1, -1])


def test_a_name_stays_text_everywhere(tmp_path):
    rng = np.random.default_rng(0)
    data = {"=A": rng.integers(0, 2, 200), ODD: rng.normal(size=200), "$x_{$": rng.normal(size=200)}
    graph = pv.ADMG(["=A", ODD], [("=A", ODD)])
    found = pv.estimate(graph, data, "=A", ODD, covariates="$x_{$", policies={"=cmd": 1, ODD: 0})
    assert ODD not in page(found, tmp_path) and html.escape(ODD) in page(found, tmp_path)
    assert list(pd.read_csv(io.StringIO(found.to_csv())).label) == ["'=cmd", ODD]
    assert r"\textless{}b\textgreater{}=1+1\_\%" in found.to_latex()
    assert ODD in [label.get_text() for label in found.plot().axes[0].get_yticklabels()]
    assert "<b>" not in re.sub("<!--.*?-->", "", as_svg(found[ODD].plot_balance()))


def test_only_html_is_written(tmp_path):
    result = pv.estimate("A -> Y", {"A": [0, 1] * 20, "Y": range(40)}, "A", "Y")
    with pytest.raises(pv.DataError, match=r"\.html.*not as \.pdf"):
        pv.write_report(result, tmp_path / "r.pdf")
    assert not list(tmp_path.iterdir())


def test_a_long_list_of_edges_is_in_the_report_and_not_in_the_paragraph(tmp_path):
    names = [f"L{i}" for i in range(8)]
    data = with_steps(400, 8, 0).rename(columns={f"X{i}": name for i, name in enumerate(names)})
    result = pv.estimate(f"{{{', '.join(names)}}} -> {{A, Y}}; A -> Y", data, "A", "Y")
    assert "->" not in result.methods()
    assert "on 10 variables (direct effects: 17;" in result.methods()
    pv.write_report(result, tmp_path / "report.html")
    assert "L7 -&gt; Y" in (tmp_path / "report.html").read_text(encoding="utf-8")
