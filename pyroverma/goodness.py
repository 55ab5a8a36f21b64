"""`fit_graph`: one test of a whole graph, and a ranking of several."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from numbers import Integral
from typing import Any, overload

import numpy as np
import pandas as pd
from scipy import special

from pyroverma.admg import ADMG, GraphSource, as_graph
from pyroverma.ask.options import Missing, MissingValues, Options
from pyroverma.ask.question import ask_of_graph
from pyroverma.errors import DataError, GraphError, OptionError, listing, warn
from pyroverma.fit.nested import NestedModel, deviance
from pyroverma.graph import nested
from pyroverma.graph.mixed import Names
from pyroverma.markup import html_block
from pyroverma.quantify import sparse
from pyroverma.read.frames import Data, as_frame
from pyroverma.read.records import Groups, Records, Source
from pyroverma.read.schema import Column
from pyroverma.read.table import read

FORMAT_VERSION = 1
_THIN, _THIN_SHARE = 5, 0.05  # with more of the expected counts under five, the χ² law fails
_CLOSE = 2.0  # in BIC: "not worth more than a bare mention" (Kass and Raftery, *Bayes factors*)


@dataclass(frozen=True, eq=False, repr=False)
class GraphFit:
    """The maximum-likelihood law in a graph's nested model, against the saturated one."""

    graph: ADMG
    n: float
    deviance: float
    converged: bool
    _model: NestedModel
    _columns: tuple[Column, ...]
    _counts: np.ndarray
    _law: np.ndarray
    _seed: int

    @property
    def dimension(self) -> int:
        """The number of free parameters."""
        return self._model.dimension

    @property
    def df(self) -> int:
        """The possible cells, less one, less the dimension."""
        return int(self._model.possible.sum()) - 1 - self.dimension

    @property
    def log_likelihood(self) -> float:
        return float(special.xlogy(self._counts, self._law).sum())

    @property
    def bic(self) -> float:
        """−2 log-likelihood + dimension · log n. Lower is better."""
        return -2 * self.log_likelihood + self.dimension * math.log(self.n)

    @property
    def bootstrapped(self) -> bool:
        """Whether the table is too sparse for the χ² law."""
        thin = (self.n * self._law[self._model.possible] < _THIN).mean()
        drawable = self.n <= sparse.MOST_ROWS and not (self._counts % 1).any()
        return bool(self.df and thin > _THIN_SHARE and drawable)

    @cached_property
    def p_value(self) -> float:
        """By the χ² law, or for a sparse table by a parametric bootstrap, on first use."""
        if not self.bootstrapped:
            return float(special.chdtrc(self.df, self.deviance)) if self.df else 1.0
        return sparse.p_value(self._model, self._counts, self.deviance, self._seed)

    @property
    def structural_zeros(self) -> list[str]:
        """The combinations that were taken as impossible."""
        return [
            ", ".join(
                f"{c.name} = {(c.labels or ())[k]}"
                for c, k, size in zip(self._columns, cell, mask.shape)
                if size > 1
            )
            for _, mask in self._model.zeros
            for cell in np.argwhere(mask)
        ]

    def _cells(self, flat: np.ndarray) -> pd.DataFrame:
        codes = np.unravel_index(flat, self._law.shape)
        return pd.DataFrame(
            {c.name: pd.Index(c.labels or ())[k] for c, k in zip(self._columns, codes)}
        )

    @property
    def law(self) -> pd.DataFrame:
        """A row for each cell: its labels, then its fitted probability as `p`."""
        name = "p" + "_" * next(k for k in range(99) if "p" + "_" * k not in self.graph.vertices)
        return self._cells(np.arange(self._law.size)).assign(**{name: self._law.ravel()})

    def sample(self, n: int, seed: int | None = None) -> pd.DataFrame:
        """Draw rows from the fitted law."""
        if not isinstance(n, Integral) or n < 1:
            raise OptionError(f"The number of rows must be a positive integer, not {n!r}.")
        return self._cells(
            np.random.default_rng(seed).choice(self._law.size, n, p=self._law.ravel())
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        names = (
            "n",
            "deviance",
            "df",
            "p_value",
            "bootstrapped",
            "dimension",
            "bic",
            "converged",
            "structural_zeros",
        )
        return {"format_version": FORMAT_VERSION, "graph": str(self.graph)} | {
            name: getattr(self, name) for name in names
        }

    def summary(self) -> str:
        """The test of the graph, as text."""
        how = (
            "by a parametric bootstrap, as the table is sparse"
            if self.bootstrapped
            else "by the χ² law"
        )
        test = f"deviance {self.deviance:.4f} on {self.df} degrees of freedom"
        test += f", p = {self.p_value:.3g} ({how})"
        lines = [
            f"The nested model of {self.graph}",
            test if self.df else "The graph has no constraint, so it fits every table.",
            f"BIC {self.bic:,.2f}, with {self.dimension} parameters and {self.n:,.10g} rows",
        ]
        if zeros := self.structural_zeros:
            lines.append(f"Taken as impossible: {listing((f'({z})' for z in zeros), 12)}")
        return "\n  ".join(lines + ["WARNING: the fit had not converged."] * (not self.converged))

    __repr__ = __str__ = summary

    def _repr_html_(self) -> str:
        return html_block(self.summary())


class GraphFits(Mapping[Any, GraphFit]):
    """Several graphs on one table, from the least BIC to the greatest."""

    def __init__(self, fits: Mapping[Any, GraphFit]) -> None:
        self._fits = dict(sorted(fits.items(), key=lambda item: round(item[1].bic, 4)))

    def __getitem__(self, name: Any) -> GraphFit:
        return self._fits[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def equivalent(self) -> list[tuple[Any, Any]]:
        """The pairs with the same fit and dimension, as graphs with one nested model have."""
        return [
            (a, b)
            for a, b in combinations(self, 2)
            if self[a].dimension == self[b].dimension
            and abs(self[a].deviance - self[b].deviance) < 1e-3
        ]

    def to_frame(self) -> pd.DataFrame:
        """The ranking. `tied` marks the graphs that the data cannot tell from the best."""
        rows = [(f.deviance, f.df, f.p_value, f.bic) for f in self.values()]
        frame = pd.DataFrame(
            rows, pd.Index(list(self), name="graph"), ["deviance", "df", "p_value", "bic"]
        )
        above = frame.bic - frame.bic.min()
        return frame.assign(above_best=above, tied=above < _CLOSE)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        return {
            "format_version": FORMAT_VERSION,
            "graphs": {str(name): fit.to_dict() for name, fit in self.items()},
            "equivalent": [list(map(str, pair)) for pair in self.equivalent],
        }

    def summary(self) -> str:
        """The ranking, as text."""
        frame = self.to_frame()
        lines = [
            frame.drop(columns="tied").rename_axis(None).to_string(float_format="{:.3f}".format)
        ]
        if frame.tied.sum() > 1:
            tied = listing(map(repr, frame.index[frame.tied]), 20)
            lines.append(
                f"The data cannot tell these apart, as they are within {_CLOSE:g} of the best BIC: "
                f"{tied}."
            )
        lines += [
            f"{a!r} and {b!r} have the same fit: more data would not tell them apart."
            for a, b in self.equivalent
        ]
        return "\n".join(lines)

    __repr__ = __str__ = summary

    def _repr_html_(self) -> str:
        return html_block(self.summary())


Several = list[GraphSource] | tuple[GraphSource, ...] | Mapping[Any, GraphSource]


@overload
def fit_graph(
    source: Several, data: Data, counts: str | None = None, **options: Any
) -> GraphFits: ...
@overload
def fit_graph(
    source: GraphSource, data: Data, counts: str | None = None, **options: Any
) -> GraphFit: ...
def fit_graph(  # type: ignore[misc]
    source: GraphSource | Several,
    data: Data,
    counts: str | None = None,
    *,
    discrete: Names = (),
    missing: Missing = "raise",
    missing_values: MissingValues = (),
    seed: int = 0,
) -> GraphFit | GraphFits:
    """Fit a graph's nested Markov model to discrete data, by maximum likelihood.

    >>> table = {"A": [0, 0, 1, 1], "B": [0, 1, 0, 1], "k": [30, 20, 20, 30]}
    >>> found = fit_graph("A; B", table, counts="k")
    >>> round(found.deviance, 2), found.df
    (4.03, 1)

    :param source: a graph. A list of graphs, or a mapping from their names, gives a ranking.
    :param counts: the column that says how many people each row stands for.
    :param seed: for the bootstrap.
    """
    options = Options.of(
        {
            "counts": counts,
            "discrete": discrete,
            "missing": missing,
            "missing_values": missing_values,
            "seed": seed,
        }
    )
    if not isinstance(source, list | tuple | Mapping):
        return _fits({"": as_graph(source)}, data, options)[""]
    named = (
        source
        if isinstance(source, Mapping)
        else {s if isinstance(s, str) else str(as_graph(s)): s for s in source}
    )
    graphs = {name: as_graph(one) for name, one in named.items()}
    if len({frozenset(graph.vertices) for graph in graphs.values()}) != 1:
        raise GraphError(
            "Give one or more graphs, all with the same vertices, or their BICs cannot be compared."
        )
    return GraphFits(_fits(graphs, data, options))


def _fits(graphs: Mapping[Any, ADMG], data: Data, options: Options) -> dict[Any, GraphFit]:
    first = next(iter(graphs.values()))
    table = read(ask_of_graph(first, None, options), as_frame(data))
    if continuous := [v for v in first.vertices if not table.discrete(v)]:
        raise DataError(
            f"fit_graph needs discrete vertices, and {listing(continuous)} is continuous. Group "
            "its values, name it in discrete= if they are levels, or use check_constraints."
        )
    for graph in graphs.values():
        nested.require_small(graph, {v: table.column(v).size for v in graph.vertices})
    for notice in table.data.notices:
        warn(*notice)
    task = partial(
        Records.counts, sizes={c.name: c.size for c in map(table.column, first.vertices)}
    )
    joint, found = Source(table.data.parts, Groups.deal(1, 1, 0)).sum(task).numpy(), {}
    for name, graph in graphs.items():
        counts = joint.transpose([first.position[v] for v in graph.vertices])
        model, columns = NestedModel.of(graph, counts), tuple(map(table.column, graph.vertices))
        law, converged = model.fit(counts)
        if not converged:
            warn(f"The fit of {graph} had not converged, so its deviance may be too high.")
        found[name] = GraphFit(
            graph,
            table.data.n,
            deviance(counts, law),
            converged,
            model,
            columns,
            counts,
            law,
            options.seed,
        )
    return found
