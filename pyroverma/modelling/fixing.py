"""The fixing operation as a Pyro effect handler."""

from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger

from pyroverma.errors import ModelError, suggest
from pyroverma.modelling.causal_model import CausalModel
from pyroverma.modelling.running import unmask


class FixMessenger(Messenger):
    """Draws the fixed sites from their reference distributions, whatever their parents."""

    def __init__(self, sites: tuple[str, ...], reference: Any) -> None:
        super().__init__()
        given = reference if isinstance(reference, Mapping) else dict.fromkeys(sites, reference)
        if stray := given.keys() - set(sites):
            raise ModelError(f"A reference is given for {min(stray)!r}, which is not being fixed.")
        self.references = {site: given.get(site) for site in sites}
        self.seen: set[str] = set()

    def __enter__(self) -> Any:
        self.seen = set()
        return super().__enter__()

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        super().__exit__(kind, error, traceback)
        if kind is None and (absent := self.references.keys() - self.seen):
            name = min(absent)
            raise ModelError(f"Cannot fix {name!r}: no such site ran. {suggest(name, self.seen)}")

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        self.seen.add(name)
        if name not in self.references:
            return
        reference = self.references[name]
        if reference is None:
            reference = _uniform(name, unmask(msg["fn"]))
        elif not isinstance(reference, torch.distributions.Distribution):
            raise ModelError(f"The reference for {name} must be a Pyro distribution.")
        shape = msg["fn"].batch_shape
        if msg["infer"].get("_deterministic"):
            shape = msg["value"].shape[: msg["value"].dim() - len(reference.event_shape)]
            msg.update(value=None, is_observed=False, infer={})
        msg["fn"] = reference.expand(shape)


def _uniform(name: str, fn: Any) -> Any:
    if isinstance(fn, dist.Bernoulli):
        return dist.Bernoulli(0.5)
    if isinstance(fn, dist.Categorical):
        return dist.Categorical(torch.ones(fn.param_shape[-1]))
    if isinstance(fn, dist.OneHotCategorical):
        return dist.OneHotCategorical(torch.ones(fn.param_shape[-1]))
    if isinstance(fn, dist.Binomial):
        return dist.BetaBinomial(1.0, 1.0, float(fn.total_count.max()))
    raise ModelError(
        f"{name} has no finite set of values to be uniform on. "
        f'Give its law after fixing, as in reference={{"{name}": dist.Normal(0.0, 1.0)}}.'
    )


def fix(model: Any = None, *sites: str, reference: Any = None) -> Any:
    """Run a model under the law after fixing some sites.

    >>> import pyroverma as pv
    >>> print(pv.fix(pv.load_model("napkin"), "Z").admg)
    Z -> A; A -> Y; W <-> A; W <-> Y

    :param model: a Pyro model gives a Pyro model. A `CausalModel` gives a `CausalModel`,
        and the sites must be fixable in its graph. Left out, the handler itself is
        returned: `with pv.fix("Z"): ...`.
    :param reference: a distribution, or one for each site. The default is uniform.
    """
    if isinstance(model, str):
        model, sites = None, (model, *sites)
    handler = FixMessenger(sites, reference)
    if isinstance(model, CausalModel):
        model.admg.fixing_sequence(sites)
        edges = [edge for edge in model._edges if edge[1] not in sites]
        return model._like(handler(model.fn), edges=edges)
    return handler if model is None else handler(model)
