"""Doubts in finite samples: coverage and length, the time of a curve, and DoubleML's bounds."""

import json
import time
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pyroverma as pv
from benchmarks import monte_carlo as mc
from benchmarks import policies as design
from benchmarks import timing
from benchmarks.ordinary_designs import DATA

TESTS, DOUBT, N = "T[t] -> Y", 0.02, 5000
EFFECTS = [(0, 0, 0), (0.5, 0.5, 0.5), (1, 1, 1), (-1, -1, -1), (0.5, -0.5, 0.5), (1, -1, 1)]
FILES = {
    "k401.csv": ("e401", "net_tfa", "age inc educ fsize marr twoearn db pira hown"),
    "nhefs.csv": (
        "qsmk",
        "wt82_71",
        "sex race age education smokeintensity smokeyrs exercise active wt71",
    ),
}


def _sample(effects: tuple[float, ...], seed: int, covariate: bool = False) -> pd.DataFrame:
    """Three visits, where each test adds its share of the doubt to the chance that Y is 1."""
    law = design.law(3)
    history = law.groupby([v for v in law if v not in ("Y", "p")]).p.transform("sum")
    added = DOUBT * law[["T1", "T2", "T3"]].to_numpy() @ np.array(effects)
    data = design.sample(law.assign(p=law.p + history * added * (2 * law.Y - 1)), N, seed)
    return data.assign(W=np.random.default_rng(seed).normal(size=N)) if covariate else data


def _never(data: pd.DataFrame, **options: Any) -> pv.Estimate:
    call = design.design(3)["graph"], data, design.treatments(3), "Y"
    return pv.estimate(*call, levels=0, covariates=["W"] * ("W" in data), **options)


def one_sample(effects: tuple[float, ...], covariate: bool, seed: int) -> list[tuple[float, float]]:
    """The intervals with no doubt, with the doubt, and with no limit on the constants."""
    found = _never(_sample(effects, seed, covariate), doubt={TESTS: DOUBT})
    curve = found.sensitivity(TESTS)
    return [curve.at(0).ci(), found.ci(), curve.at(np.inf).ci()]


def _coverage(pool: Any, replications: int, cases: list[Any], covariate: bool) -> None:
    path = Path(__file__).parents[1] / "tests/reference/doubt.json"
    case = next(c for c in json.loads(path.read_text()) if c["visits"] == 3 and not c["tests"])
    least = case["half_widths"][str(DOUBT)], 1.96 * (case["variance_with_free_effects"] / N) ** 0.5
    truth = design.design(3)["policies"][0]["value"]
    mc.header("Effects / doubt", "No doubt, %", "Doubt, %", "Length", "No limit, %", "Length")
    for effects in cases:
        runs = np.array(mc.replicate(pool, partial(one_sample, effects, covariate), replications))
        covers = [mc.percent(one) for one in ((runs[..., 0] <= truth) & (truth <= runs[..., 1])).T]
        lengths = np.median(np.diff(runs)[:, 1:, 0], 0) / 2 / least
        mc.row(effects, *covers[:2], f"{lengths[0]:.2f}", covers[2], f"{lengths[1]:.2f}")


def tables(pool: Any, replications: int) -> None:
    _coverage(pool, replications, EFFECTS, covariate=False)


def regressions(pool: Any, replications: int) -> None:
    """A continuous covariate, which does nothing, sends the same question to learners."""
    _coverage(pool, replications // 3, [(1, 1, 1)], covariate=True)


def against_doubleml(path: Path, share: float = 0.03) -> tuple[list[float], list[float]]:
    """Ours and theirs: the worst bias, the robustness value, the interval and the
    tipping point. Their ends are one-sided, as ours become once the bias is large.
    """
    import doubleml
    from sklearn.dummy import DummyClassifier, DummyRegressor

    treatment, outcome, text = FILES[path.name]
    covariates, edge = text.split(), f"{treatment} <-> {outcome}"
    data = pd.read_csv(path)[[treatment, outcome, *covariates]].dropna().reset_index(drop=True)
    ours = pv.estimate(None, data, treatment, outcome, covariates=covariates, doubt={edge: share})
    p, a, y = ours.nuisance_values[f"p({treatment}=1)"], data[treatment], data[outcome]
    # The mean under the other treatment is what the influence function leaves to it.
    own = ours.nuisance_values[f"E[{outcome}]"]
    effect = ours.influence + ours.estimate - (a / p - (1 - a) / (1 - p)) * (y - own)
    given = {"ml_m": p, "ml_g0": own - a * effect, "ml_g1": own + (1 - a) * effect}
    table = doubleml.DoubleMLData(data.astype(float), outcome, treatment, covariates)
    theirs = doubleml.DoubleMLIRM(table, DummyRegressor(), DummyClassifier())
    theirs.fit(
        external_predictions={treatment: {k: v.to_numpy()[:, None] for k, v in given.items()}}
    )
    # Their quantile is the normal's, so they get the level at which it equals our Student's.
    level = 2 * stats.norm.cdf(stats.t.ppf(0.975, ours.df)) - 1
    found = theirs.sensitivity_analysis(share, share, level=float(level)).sensitivity_params
    curve, ends = ours.sensitivity(edge), [found["ci"][end][0] for end in ("lower", "upper")]
    bias = found["theta"]["upper"][0] - theirs.coef[0]
    return (
        [ours.max_bias, curve.robustness_value, *ours.ci(), curve.tipping_point],
        [bias, found["rv"][0], *ends, found["rva"][0]],
    )


def doubleml(pool: Any, replications: int) -> None:
    mc.header("File", "", "Worst bias", "Robustness", "From", "To", "Tipping point")
    for name in (name for name in FILES if (DATA / name).exists()):
        for whose, values in zip(("ours", "DoubleML"), against_doubleml(DATA / name)):
            mc.row(name, whose, *(f"{value:.4g}" for value in values))


def _curve(title: str, edge: str, estimate: Any) -> None:
    fits, curves = [], []
    for _ in range(6):  # the first warms the caches
        start = time.process_time()
        found = estimate()
        fits.append(time.process_time() - start)
        found.sensitivity(edge).to_frame()
        curves.append(time.process_time() - start - fits[-1])
    fit, curve = median(fits[1:]), median(curves[1:])
    timing.report(title, timing.duration(curve), timing.duration(fit), f"{curve / fit:.2f}")


def speed(pool: Any, replications: int) -> None:
    mc.header("A curve", "Its time", "The estimate's", "Ratio")
    for title, covariate in (("Three visits, tables", False), ("Three visits, regressions", True)):
        _curve(title, TESTS, partial(_never, _sample(EFFECTS[0], 0, covariate)))
    napkin, data = pv.load_model("napkin"), _sample(EFFECTS[0], 0, covariate=True)
    _curve("Napkin", "Z -> Y", partial(pv.estimate, napkin, napkin.sample(N, seed=0), "A", "Y"))
    adjusted = partial(pv.estimate, None, data, "A1", "Y", covariates=["W", "T1", "R1"])
    _curve("Plain adjustment", "A1 <-> Y", adjusted)


if __name__ == "__main__":
    mc.run(__doc__, 300, tables, regressions, speed, doubleml)
