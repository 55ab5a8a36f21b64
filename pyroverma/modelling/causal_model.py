"""A Pyro model with its causal graph."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

import networkx as nx
import pandas as pd
import pyro
import torch
from torch import Tensor

from pyroverma.admg import ADMG
from pyroverma.ask.policies import Rule
from pyroverma.errors import ModelError, PyrovermaError, listing, suggest, warn
from pyroverma.graph.mixed import Names, names
from pyroverma.modelling.policies import NATURAL, Setter, columns_of
from pyroverma.modelling.running import Program, Trace, holding
from pyroverma.modelling.sampling import draw_rows, vectorises
from pyroverma.modelling.sites import Sites, classify
from pyroverma.modelling.structure import read_dag, without_steps


class CausalModel:
    """An ordinary Pyro model, read as a DAG in which some sites are hidden.

    >>> import pyro.distributions as dist
    >>> def model():
    ...     u = pyro.sample("U", dist.Normal(0.0, 1.0))
    ...     a = pyro.sample("A", dist.Bernoulli(logits=u))
    ...     pyro.sample("Y", dist.Normal(a + u, 1.0))
    >>> print(CausalModel(model, latent=["U"]).admg)
    A -> Y; A <-> Y

    :param latent: the hidden sites. A site may also carry `infer={"latent": True}`.
    :param args: passed to the model on every run, as is `kwargs`.
    :param edges: (parent, child) pairs to keep whether or not they are detected.
    :param posterior: draws of the shared parameters, as from `MCMC.get_samples()` or
        `Predictive`. They take the place of the prior.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        latent: Names = (),
        args: Iterable[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        edges: Iterable[tuple[str, str]] = (),
        posterior: Mapping[str, Any] | None = None,
    ) -> None:
        if not callable(fn):
            raise ModelError(f"Expected a Pyro model, a callable, not {type(fn).__name__}.")
        self.fn, self.args, self.kwargs = fn, tuple(args), dict(kwargs or {})
        self._program = Program(fn, self.args, self.kwargs)
        with self._running(seed=0):
            self._read(names(latent), posterior or {})
            with pyro.validation_enabled(False):
                self.vectorised = vectorises(self._program, self._sites, self._first)
        self._edges = tuple(edges)
        for edge in self._edges:
            self.dag.add_edge(*map(self._require, edge))
        self.latent = tuple(v for v, hidden in self.dag.nodes(data="latent") if hidden)
        self.admg = ADMG.from_networkx(without_steps(self.dag, self._sites))
        self.posterior = self._draws(posterior or {})

    def _read(self, latent: tuple[str, ...], posterior: Mapping[str, Any]) -> None:
        """Find the sites and the DAG. What is a parameter, or fixed, decides what is a vertex."""
        program, given = self._program, (*self.args, *self.kwargs.values())
        sizes = [
            a if isinstance(a, int) else a.shape[0]
            for a in given
            if isinstance(a, int) or len(getattr(a, "shape", ""))
        ]
        first = program.run()
        sites = classify(first, latent, (), sizes)
        drawn = set(posterior) if sites.plate is None and posterior.keys() < first.keys() else set()
        kept = {name for name in sites.shared if first[name].observed is not None}
        if sites.plate is None:
            kept = self._fixed_roots(first, sites)
        program.kept = frozenset(kept)
        self._first = program.run() if kept else first
        self._sites = classify(self._first, latent, kept | drawn, sizes)
        with pyro.validation_enabled(False):
            self.dag: nx.DiGraph = read_dag(program, self._first, self._sites)

    def _fixed_roots(self, first: Trace, sites: Sites) -> set[str]:
        """With no plate, a continuous site that a handler sets is a parameter if only such sites
        precede it in the DAG, unless every observed site is set: then they are a row of data.
        """
        given = {
            n
            for n, v in first.items()
            if v.by_handler
            and not sites.units[n].discrete
            and v.value.shape == torch.as_tensor(v.observed).shape
        }
        if not given or all(
            n in given or s.latent or s.deterministic for n, s in sites.units.items()
        ):
            return set()
        with pyro.validation_enabled(False):
            dag = read_dag(self._program, first, sites)
        return {name for name in given if nx.ancestors(dag, name) <= given}

    def _draws(self, posterior: Mapping[str, Any]) -> dict[str, Tensor]:
        """The shared parameters' draws, each as (draw, *shape)."""
        for name in posterior.keys() - self._first.keys() - {"_RETURN"}:
            raise ModelError(
                f"posterior= names {name!r}, which is no site. {suggest(name, self._first)}"
            )
        found = {}
        for name in (name for name in self._sites.shared if name in posterior):
            like, draws = self._first[name].value, torch.as_tensor(posterior[name]).detach()
            lead, own = draws.dim() - like.squeeze().dim(), like.squeeze().shape
            if (
                lead < 1
                or not draws.numel()
                or draws.squeeze().shape[draws.squeeze().dim() - len(own) :] != own
            ):
                raise ModelError(
                    f"The draws of {name} have the shape {tuple(draws.shape)}, which is not a "
                    f"number of draws followed by the site's own {tuple(like.shape)}."
                )
            found[name] = draws.to(like.dtype).reshape(-1, *like.shape).clone()
        if len({len(draws) for draws in found.values()}) > 1:
            counts = listing(f"{len(draws)} of {name}" for name, draws in found.items())
            raise ModelError(f"The numbers of draws differ: {counts}.")
        if posterior and not found:
            raise ModelError(
                "posterior= has no parameter of the model: those lie outside its data plate."
            )
        if posterior and (left := [name for name in self._sites.shared if name not in found]):
            warn(f"posterior= has no draws of {listing(left)}, which will come from the prior.")
        return found

    def _like(
        self, fn: Callable[..., Any] | None = None, latent: Iterable[str] = (), **changes: Any
    ) -> CausalModel:
        """The same model, but for some changes."""
        hidden = [*(v for v in self.latent if v in self._sites.units), *latent]
        own: dict[str, Any] = {
            "kwargs": self.kwargs,
            "edges": self._edges,
            "posterior": self.posterior,
        }
        return CausalModel(fn or self.fn, hidden, self.args, **(own | changes))

    def fit(self, data: Any, seed: int = 0, steps: int = 6000, guide: Any = None) -> CausalModel:
        """A new model whose parameters were fitted to a table or a `Cohort`.

        Each row's hidden sites and empty cells are integrated out. The random parameters get a
        joint normal law, whose draws become `posterior`.

        :param steps: the most to take. The fit stops once it has converged, and warns if not.
        :param guide: a Pyro guide for the parameters, or an autoguide's class, to use instead.
        """
        from pyroverma.modelling import fitting

        tied = bool(self._unexplained)
        reading = fitting.Reading(self._program, self._sites, self.dag, self.vectorised, tied)
        with self._running(seed):
            found = fitting.fit(reading, data, steps, guide)
        return self._like(fitting.with_values(self.fn, found.values), posterior=found.draws)

    @property
    def _unexplained(self) -> list[str]:
        """The sites that vary with something that is no site, such as an argument."""
        return [name for name, flag in self.dag.nodes(data="unexplained") if flag]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run the Pyro model, so that handlers can wrap it."""
        return self.fn(*(args or self.args), **{**self.kwargs, **kwargs})

    def __repr__(self) -> str:
        return f"CausalModel({getattr(self.fn, '__name__', 'model')}: {self.admg})"

    def _repr_svg_(self) -> str:
        from pyroverma.drawing.figures import as_svg

        return as_svg(self.plot())

    def plot(self) -> Any:
        """Draw the DAG. Hidden sites are dashed."""
        from pyroverma.drawing.graphs import draw_graph

        return draw_graph(ADMG(self.dag, self.dag.edges), latent=self.latent)

    def sample(
        self,
        n: int,
        seed: int | None = None,
        do: Mapping[str, Any] | None = None,
        latent: bool = False,
    ) -> pd.DataFrame:
        """Draw `n` rows of the observed sites, or with `latent=True` of all.

        Parameters outside the data plate are drawn once for all rows. A vector-valued
        site W gives the columns `W[0]`, `W[1]`, …. With a seed, the caller's random
        state is left alone.

        :param do: a policy: each site's value, or a `Rule` that reads other sites.
        """
        if not isinstance(n, Integral) or n < 1:
            raise ModelError(f"The number of rows must be a positive integer, not {n!r}.")
        return self._sample(int(n), seed, do or {}, latent, None)

    def _sample(
        self,
        n: int,
        seed: int | None,
        do: Mapping[str, Any],
        latent: bool,
        shared: Mapping[str, Tensor] | None,
        among: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """With `among`, only the rows whose natural treatment is at its level."""
        forced, policy = self._intervention(do), Setter.of(self._sites, self.dag, do)
        for name in among or ():
            levels = {name: forced.pop(name)} if name in forced else {}
            policy = replace(policy, levels=levels, naturals={name + NATURAL: []})
        with self._running(seed):
            held = {**(self._shared(None) if shared is None else shared), **forced}
            drawn = draw_rows(self._program, self._sites, n, held, self.vectorised, policy)
        columns: dict[str, Any] = {}
        for name, site in self._sites.units.items():
            if latent or not site.latent:
                whole = name not in do or not drawn[name].double().frac().any()
                columns |= columns_of(name, site, drawn[name], whole)
        frame = pd.DataFrame(columns, copy=False)
        for name, level in (among or {}).items():
            frame = frame[drawn[name + NATURAL][:, 0].numpy() == level]
        return frame

    def _shared(self, seed: int | None) -> dict[str, Tensor]:
        """One draw of the parameters outside the data plate: the one `sample` makes."""
        if not self._sites.shared:
            return {}
        with self._running(seed):
            pick = (
                torch.randint(len(next(iter(self.posterior.values()))), ()) if self.posterior else 0
            )
            trace = self._program.run(holding({n: d[pick] for n, d in self.posterior.items()}))
        return {name: trace[name].value for name in self._sites.shared}

    def _intervention(self, do: Mapping[str, Any]) -> dict[str, Tensor]:
        forced = {}
        for name, value in do.items():
            if isinstance(value, Rule):
                list(map(self._require, (name, *value.reads)))
                continue
            visit = self._first[
                name if name in (*self._sites.shared, *self._program.kept) else self._require(name)
            ]
            site = self._sites.units.get(name)
            try:
                exact = torch.as_tensor(value, dtype=torch.float64)
                shape = site.shape if site else visit.value.shape
                forced[name] = exact.to(visit.value.dtype).broadcast_to(shape)
            except (TypeError, ValueError, RuntimeError):
                raise ModelError(f"{name} cannot be set to {value!r}.") from None
            if site and site.discrete and not site.deterministic:
                whole = not exact.frac().any()
                if not (
                    whole
                    and (
                        not hasattr(visit.fn, "support")
                        or visit.fn.support.check(forced[name]).all()
                    )
                ):
                    raise ModelError(
                        f"{name} cannot be set to {value!r}: it never takes that value."
                    )
        return forced

    def _require(self, name: str) -> str:
        if name not in self._sites.units:
            raise ModelError(
                f"{name!r} is no site of the model. {suggest(name, self._sites.units)}"
            )
        return name

    @contextmanager
    def _running(self, seed: int | None) -> Iterator[None]:
        try:
            with self._program.isolated(seed):
                yield
        except PyrovermaError:
            raise
        except Exception as error:
            hint = " Pass its arguments with args= or kwargs=." if "argument" in str(error) else ""
            raise ModelError(f"The model raised {type(error).__name__}: {error}.{hint}") from error
