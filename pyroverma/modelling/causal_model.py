"""A Pyro model with its causal graph."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from numbers import Integral
from typing import Any

import networkx as nx
import pandas as pd
import torch
from torch import Tensor

from pyroverma.admg import ADMG
from pyroverma.cohort.cohort import Cohort
from pyroverma.errors import GraphError, ModelError, PyrovermaError, listing, suggest, warn
from pyroverma.graph.mixed import Names, names
from pyroverma.modelling.follow_up import FollowUp, afterwards, loss_of
from pyroverma.modelling.policies import Setter, columns_of
from pyroverma.modelling.reading import read_program
from pyroverma.modelling.running import Program, holding
from pyroverma.modelling.sampling import Rows, Stacking
from pyroverma.modelling.structure import without_steps
from pyroverma.modelling.templating import template_of
from pyroverma.modelling.visits import Visits

_LISTED = 16  # sites. A model with more prints as its template.


class CausalModel:
    """An ordinary Pyro model, read as a DAG in which some sites are hidden.

    >>> import pyro
    >>> import pyro.distributions as dist
    >>> def model():
    ...     u = pyro.sample("U", dist.Normal(0.0, 1.0))
    ...     a = pyro.sample("A", dist.Bernoulli(logits=u))
    ...     pyro.sample("Y", dist.Normal(a + u, 1.0))
    >>> print(CausalModel(model, latent=["U"]).admg)
    A -> Y; A <-> Y

    :param latent: the hidden sites, such as "U" or "H[t]". A site may also carry
        `infer={"latent": True}`.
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
            read = read_program(self._program, names(latent), (posterior or {}).keys())
        self._first, self._sites, self._sampler = read.first, read.sites, read.sampler
        self.dag: nx.DiGraph = read.dag
        self.vectorised = read.sampler.stacking is Stacking.PLAIN
        self._edges = tuple(edges)
        self.dag.add_edges_from(tuple(map(self._sites.require, edge)) for edge in self._edges)
        if self._edges and not nx.is_directed_acyclic_graph(self.dag):
            cycle = [tail for tail, _ in nx.find_cycle(self.dag)]
            raise GraphError(f"edges= makes a cycle: {' -> '.join([*cycle, cycle[0]])}.")
        self.latent = tuple(v for v, hidden in self.dag.nodes(data="latent") if hidden)
        self.posterior = self._draws(posterior or {})

    @cached_property
    def admg(self) -> ADMG:
        """The graph of the observed sites."""
        return ADMG.from_networkx(without_steps(self.dag, self._sites))

    @cached_property
    def template(self) -> str | None:
        """The graph among those at risk, as text with `X[t]`. None if the model has no visits."""
        dag, endings = without_steps(self.dag, self._sites), self._sites.endings
        if (visits := Visits.find(dag, endings)) is None:
            return None
        if endings.keys() - {loss_of(self._sites)}:  # what only survivors have is no part of a risk
            dag.remove_nodes_from(afterwards(dag, visits))
        return template_of(dag, visits, endings)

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

        reading = fitting.Reading(self._sampler, self._first, self.dag, bool(self._unexplained))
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
        long = self._sites.endings or len(self.dag) > _LISTED
        graph = (long and self.template) or self.admg
        return f"CausalModel({getattr(self.fn, '__name__', 'model')}: {graph})"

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
        state is left alone. A site that is masked, or skipped, is empty.

        :param do: a policy, as in `estimate`. It may also set a parameter or a hidden site.
        """
        return self._sample(n, seed, do or {}, latent, None)

    def cohort(
        self,
        n: int,
        seed: int | None = None,
        do: Mapping[str, Any] | None = None,
        *,
        event: str | None,
        competing: str | None = None,
        lost: str | None = None,
    ) -> Cohort:
        """Draw `n` people, each followed until their event, a competing event or their loss.

        >>> import pyroverma as pv
        >>> clinic = pv.load_model("clinic", visits=3)
        >>> clinic.cohort(500, seed=0, event="death[t]", lost="lost[t]").varying
        ('symptom', 'test', 'marker', 'drug')

        :param do: a policy, as in `estimate`. People are still lost, unless it sets that too.
        :param event: sites that are 1 when it happens, such as `"death[t]"`, or None for a cohort
            with no event. `competing` and `lost` are given in the same way.
        """
        follow_up = FollowUp.of(self._sites, self.dag, event, competing, lost)
        return follow_up.cohort(self._rows(n, seed, self._policy(do or {})))

    def _sample(
        self,
        n: int,
        seed: int | None,
        do: Mapping[str, Any],
        latent: bool,
        shared: Mapping[str, Tensor] | None,
    ) -> pd.DataFrame:
        drawn, columns = self._rows(n, seed, self._policy(do), shared), dict[str, Any]()
        for name, site in self._sites.units.items():
            if latent or not site.latent:
                columns |= columns_of(name, site, drawn[name])
        return pd.DataFrame(columns, copy=False)

    def _policy(self, do: Mapping[str, Any]) -> Setter:
        return Setter.of(self._sites, self._first, self.dag, do)

    def _rows(
        self, n: int, seed: int | None, policy: Setter, shared: Mapping[str, Tensor] | None = None
    ) -> Rows:
        if not isinstance(n, Integral) or n < 1:
            raise ModelError(f"The number of rows must be a positive integer, not {n!r}.")
        with self._running(seed):
            shared = self._shared(None) if shared is None else shared
            return self._sampler.rows(int(n), shared, policy)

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
