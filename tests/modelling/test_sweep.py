"""A parent in each parameter of every distribution, and in every conditional transform."""

import inspect
import warnings

import networkx as nx
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import transforms

import pyroverma as pv

v, EYE = torch.tensor, torch.eye(2)
ONES, HALF = torch.ones(2), torch.tensor([0.4, 0.6])


def normal(shift=0.0):
    return dist.Normal(ONES + shift, 1.0)


def joint(size=2):
    return lambda a: dist.MultivariateNormal(torch.zeros(size) + a, torch.eye(size))


def scaled(value):
    return lambda a: torch.as_tensor(value) * (1 + a / 4)


BY_NAME = {
    **dict.fromkeys(["probs", "gate", "skewness", "quantile", "skew"], scaled(0.4)),
    **dict.fromkeys(["total_count", "df", "high", "upper", "population_size"], lambda a: 6 + a),
    **dict.fromkeys(["covariance_matrix", "scale_tril"], scaled(EYE)),
    "stability": scaled(1.2),
}
VECTOR = {"loc": scaled(ONES)}
SIMPLEX = {"probs": lambda a: torch.softmax(HALF * (1 + a), -1)}
HMM = {
    "initial_dist": joint(),
    "transition_matrix": scaled(EYE),
    "transition_dist": joint(),
    "observation_matrix": scaled(EYE),
    "observation_dist": lambda a: normal(a).to_event(1),
    "duration": 2,
}
MIXTURE = {"locs": scaled(EYE), "component_logits": scaled(HALF)}
SIZE = {"dim": 2, "concentration": scaled(1.0)}
BASE = {"base_dist": lambda a: dist.Normal(a, 1.0)}
# Where a number for each parameter will not do. A function is a place for the parent.
OWN = {
    **dict.fromkeys(
        ["Categorical", "OneHotCategorical", "OneHotCategoricalStraightThrough"], SIMPLEX
    ),
    **{
        name: {"temperature": scaled(1.0)} | SIMPLEX
        for name in ("RelaxedOneHotCategorical", "RelaxedOneHotCategoricalStraightThrough")
    },
    **{name: {"probs": scaled(0.4)} for name in ("Bernoulli", "Geometric", "ContinuousBernoulli")},
    **{
        name: {"total_count": BY_NAME["total_count"], "probs": scaled(0.4)}
        for name in ("Binomial", "ExtendedBinomial", "NegativeBinomial")
    },
    **{
        name: {"temperature": scaled(1.0), "probs": scaled(0.4)}
        for name in ("RelaxedBernoulli", "RelaxedBernoulliStraightThrough")
    },
    **dict.fromkeys(["LKJ", "LKJCholesky"], SIZE),
    **dict.fromkeys(["GaussianHMM", "LinearHMM"], HMM),
    "Dirichlet": {"concentration": scaled(ONES)},
    "ProjectedNormal": {"concentration": scaled(ONES)},
    "AffineBeta": dict.fromkeys(["concentration1", "concentration0", "loc", "scale"], scaled(2.0)),
    "AVFMultivariateNormal": VECTOR
    | {"scale_tril": scaled(EYE), "control_var": torch.ones(2, 1, 2)},
    "BetaBinomial": {
        "concentration1": scaled(1.0),
        "concentration0": scaled(1.0),
        "total_count": BY_NAME["total_count"],
    },
    "CoalescentTimes": {"leaf_times": scaled(HALF), "rate": scaled(1.0)},
    "DirichletMultinomial": {"concentration": scaled(ONES), "total_count": BY_NAME["total_count"]},
    "DiscreteHMM": {
        "initial_logits": scaled(HALF),
        "transition_logits": scaled(EYE),
        "observation_dist": normal,
        "duration": 2,
    },
    "Empirical": {"samples": scaled(HALF), "log_weights": scaled(HALF)},
    "ExpandedDistribution": BASE,
    "FoldedDistribution": BASE,
    "GaussianScaleMixture": {
        "coord_scale": scaled(ONES),
        "component_logits": scaled(HALF),
        "component_scale": scaled(HALF),
    },
    "Independent": {"base_distribution": normal, "reinterpreted_batch_ndims": 1},
    "IndependentHMM": {
        "base_dist": lambda a: dist.GaussianHMM(
            joint(1)(a).expand([2]),
            torch.eye(1),
            joint(1)(0),
            torch.eye(1),
            joint(1)(0),
            duration=2,
        )
    },
    "LKJCorrCholesky": {"d": 2, "eta": scaled(1.0)},
    "LowRankMultivariateNormal": VECTOR | {"cov_factor": scaled(EYE), "cov_diag": scaled(ONES)},
    "MaskedDistribution": BASE | {"mask": True},
    "MaskedMixture": {
        "mask": lambda a: a > 0,
        "component0": BASE["base_dist"],
        "component1": lambda a: dist.Normal(3 + a, 1.0),
    },
    "MixtureOfDiagNormals": MIXTURE | {"coord_scale": scaled(1 + EYE)},
    "MixtureOfDiagNormalsSharedCovariance": MIXTURE | {"coord_scale": scaled(ONES)},
    "MixtureSameFamily": {
        "mixture_distribution": lambda a: dist.Categorical(logits=HALF * a),
        "component_distribution": normal,
    },
    "Multinomial": {"total_count": 3} | SIMPLEX,
    "MultivariateNormal": VECTOR | {"covariance_matrix": scaled(EYE)},
    "MultivariateStudentT": VECTOR | {"df": scaled(4.0), "scale_tril": scaled(EYE)},
    "NanMaskedMultivariateNormal": VECTOR | {"covariance_matrix": scaled(EYE)},
    "OMTMultivariateNormal": VECTOR | {"scale_tril": scaled(EYE)},
    "OneOneMatching": {"logits": scaled(EYE)},
    "OneTwoMatching": {"logits": scaled(torch.eye(4)[:, :2])},
    "OrderedLogistic": {"predictor": scaled(1.0), "cutpoints": scaled(HALF)},
    "Rejector": {
        "propose": BASE["base_dist"],
        "log_prob_accept": lambda a: lambda x: -(x - a).square(),
        "log_scale": 0.0,
    },
    "SineBivariateVonMises": dict.fromkeys(
        ["phi_loc", "psi_loc", "phi_concentration", "psi_concentration"], scaled(1.0)
    )
    | {"correlation": scaled(0.2)},
    "SineSkewed": {
        "base_dist": lambda a: dist.VonMises(a[None], 1.0).to_event(1),
        "skewness": scaled([0.3]),
    },
    "SpanningTree": {"edge_logits": scaled([0.1, 0.2, 0.3])},
    "TransformedDistribution": {
        "base_distribution": BASE["base_dist"],
        "transforms": lambda a: transforms.AffineTransform(a, 1.0).inv,
    },
    "Wishart": {"df": scaled(4.0), "covariance_matrix": scaled(EYE)},
    "ZeroInflatedDistribution": {"base_dist": lambda a: dist.Poisson(1 + a), "gate": scaled(0.4)},
    "ZeroInflatedNegativeBinomial": {
        "total_count": scaled(4.0),
        "probs": scaled(0.4),
        "gate": scaled(0.4),
    },
    "ZeroInflatedPoisson": {"rate": scaled(1.0), "gate": scaled(0.4)},
}
SKIPPED = {
    "abstract": ["Distribution", "ExponentialFamily", "TorchDistribution"],
    "cannot be sampled": [
        "CoalescentTimesWithRate",
        "GammaGaussianHMM",
        "GaussianMRF",
        "GroupedNormalNormal",
        "ImproperUniform",
        "LogNormalNegativeBinomial",
        "TruncatedPolyaGamma",
        "Unit",
        "VonMises3D",
    ],
}
CLASSES = {
    name: kind
    for name in sorted(dist.__all__)
    if inspect.isclass(kind := getattr(dist, name))
    and issubclass(kind, torch.distributions.Distribution | dist.Distribution)
    and not any(name in names for names in SKIPPED.values())
}


def arguments(name):
    parameters = inspect.signature(CLASSES[name].__init__).parameters.values()
    required = [
        p.name for p in parameters if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD
    ]
    return OWN.get(name) or {p: BY_NAME.get(p, scaled(1.0)) for p in required[1:]}


def edges(make):
    def model():
        a = pyro.sample("A", dist.Bernoulli(0.5))
        pyro.sample("B", dist.Bernoulli(0.5))
        pyro.sample("Y", make(a))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return set(pv.CausalModel(model).dag.edges)


@pytest.mark.parametrize("name", CLASSES)
def test_each_parameter_gives_its_edge(name):
    given = arguments(name)
    places = [key for key, value in given.items() if callable(value)]
    assert places
    for place in places:

        def make(a, place=place):
            return CLASSES[name](
                **{
                    k: f(a if k == place else v(0.0)) if callable(f) else f
                    for k, f in given.items()
                }
            )

        assert edges(make) == {("A", "Y")}, place


FLOWS = [name for name in transforms.__all__ if name.startswith("conditional_")]


@pytest.mark.parametrize("name", FLOWS)
def test_each_conditional_transform_gives_its_edge(name):
    flow = (
        dist.ConditionalTransformedDistribution(
            normal().to_event(1), [getattr(transforms, name)(2, context_dim=1)]
        )
        if "channel" not in name
        else None
    )
    if flow is None:
        base = dist.Normal(torch.zeros(2, 1, 1), 1.0).to_event(3)
        flow = dist.ConditionalTransformedDistribution(
            base, [getattr(transforms, name)(1, channels=2)]
        )
    assert edges(lambda a: flow.condition(a[..., None])) == {("A", "Y")}


def random_program(seed):
    """A model that mixes ways of passing a value on, and the graph that it was built from."""
    rng = np.random.default_rng(seed)
    names = ["W", "X", "A", "M", "Y"]
    parents = {
        c: [p for p in names[:i] if rng.random() < 0.5 or p + c == "AY"]
        for i, c in enumerate(names)
    }
    ways, plated = dict(zip(names, rng.integers(0, 6, 5))), rng.random() < 0.5
    hidden = [f"step {name}" for name in names if ways[name] == 2 and parents[name]]

    def combined(name, values):
        if not values:
            return v(0.0)
        if ways[name] == 0:
            return torch.stack(torch.broadcast_tensors(*values), -1).sum(-1)
        if ways[name] == 1:
            total = torch.zeros_like(sum(values))
            total[...] = sum(values)
            return total
        if ways[name] == 2:
            return pyro.deterministic(f"step {name}", sum(values))
        if ways[name] == 3:
            return torch.as_tensor(np.asarray(sum(values).numpy()))
        with torch.inference_mode(bool(ways[name] == 4)):
            return sum(values) * 1.0

    def row():
        values = {}
        for name in names:
            x = combined(name, [values[p].float() for p in parents[name]])
            if name != "Y":
                fn = dist.Bernoulli(logits=x - 0.7)
            elif seed % 4 == 0:
                fn = dist.Binomial(1 + x.round(), 0.5)
            elif seed % 4 == 1:
                fn = dist.ZeroInflatedDistribution(dist.Gamma(1 + x, 1.0), gate=v(0.3))
            else:
                fn = dist.TransformedDistribution(
                    dist.Normal(0 * x, 1.0), transforms.AffineTransform(x, 1.0)
                )
            values[name] = pyro.sample(name, fn)

    def table():
        with pyro.plate("data", 7):
            row()

    graph = nx.DiGraph([(p, c) for c in names for p in parents[c]])
    graph.add_nodes_from(names)
    return pv.CausalModel(table if plated else row, hidden), pv.ADMG.from_networkx(graph)


@pytest.mark.filterwarnings("ignore:Sampling a population")
@pytest.mark.parametrize("block", range(4))
def test_random_programs(block, monkeypatch, request):
    monkeypatch.setattr("pyroverma.populations.oracle.DEFAULT_POPULATION", 20_000)
    each = request.config.getoption("--programs") // 4
    for seed in range(block * each, (block + 1) * each):
        model, graph = random_program(seed)
        assert model.admg == graph, seed
        found = pv.oracle(model, "A", "Y", basis=1)
        arms = [model.sample(20_000, 7 + a, {"A": a}).Y for a in (1, 0)]
        error = np.hypot(np.hypot(arms[0].sem(), arms[1].sem()), found.truth_error)
        assert found.truth == pytest.approx(arms[0].mean() - arms[1].mean(), abs=4 * error), seed
