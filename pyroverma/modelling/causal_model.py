"""A Pyro model with its causal graph."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import networkx as nx
import pandas as pd
import pyro
import torch
from torch import Tensor

from pyroverma.errors import ModelError, PyrovermaError, suggest
from pyroverma.graph.admg import ADMG, Names, names
from pyroverma.modelling.running import Program
from pyroverma.modelling.sampling import draw_rows, vectorises
from pyroverma.modelling.sites import classify
from pyroverma.modelling.structure import read_dag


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
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        latent: Names = (),
        args: Iterable[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        edges: Iterable[tuple[str, str]] = (),
    ) -> None:
        if not callable(fn):
            raise ModelError(f"Expected a Pyro model, a callable, not {type(fn).__name__}.")
        self.fn, self.args, self.kwargs = fn, tuple(args), dict(kwargs or {})
        self._program = Program(fn, self.args, self.kwargs)
        with self._running(seed=0):
            self._first = self._program.run()
            self._sites = classify(self._first, names(latent))
            with pyro.validation_enabled(False):
                self.dag: nx.DiGraph = read_dag(self._program, self._first, self._sites)
                self.vectorised = vectorises(self._program, self._sites, self._first)
        self._edges = tuple(edges)
        for edge in self._edges:
            self.dag.add_edge(*map(self._require, edge))
        self.latent = tuple(v for v, hidden in self.dag.nodes(data="latent") if hidden)
        self.admg = ADMG.from_networkx(self.dag)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run the Pyro model, so that handlers can wrap it."""
        return self.fn(*(args or self.args), **{**self.kwargs, **kwargs})

    def __repr__(self) -> str:
        return f"CausalModel({getattr(self.fn, '__name__', 'model')}: {self.admg})"

    def _repr_svg_(self) -> str:
        from pyroverma.plots.figures import as_svg

        return as_svg(self.plot())

    def plot(self) -> Any:
        """Draw the DAG. Hidden sites are dashed."""
        from pyroverma.plots.graphs import draw_graph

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
    ) -> pd.DataFrame:
        forced = self._intervention(do)
        with self._running(seed):
            held = {**(self._shared(None) if shared is None else shared), **forced}
            drawn = draw_rows(self._program, self._sites, n, held, self.vectorised)
        columns = {}
        for name, site in self._sites.units.items():
            if latent or not site.latent:
                whole = site.discrete and (name not in do or not forced[name].double().frac().any())
                values = drawn[name].to(torch.long if whole else torch.float64, copy=True).numpy()
                for j in range(site.width):
                    columns[f"{name}[{j}]" if site.width > 1 else name] = values[:, j]
        return pd.DataFrame(columns, copy=False)

    def _shared(self, seed: int | None) -> dict[str, Tensor]:
        """One draw of the parameters outside the data plate: the one `sample` makes."""
        if not self._sites.shared:
            return {}
        with self._running(seed):
            trace = self._program.run()
        return {name: trace[name].value for name in self._sites.shared}

    def _intervention(self, do: Mapping[str, Any]) -> dict[str, Tensor]:
        forced = {}
        for name, value in do.items():
            visit = self._first[name if name in self._sites.shared else self._require(name)]
            site = self._sites.units.get(name)
            try:
                exact = torch.as_tensor(value, dtype=torch.float64)
                shape = site.shape if site else visit.value.shape
                forced[name] = exact.to(visit.value.dtype).broadcast_to(shape)
            except (TypeError, ValueError, RuntimeError):
                raise ModelError(f"{name} cannot be set to {value!r}.") from None
            if site and site.discrete and not site.deterministic:
                whole = not exact.frac().any()
                if not (whole and visit.fn.support.check(forced[name]).all()):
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
