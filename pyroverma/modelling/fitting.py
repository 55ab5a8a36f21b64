"""Fitting a model's parameters to a table, by Pyro's variational inference."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import AutoGuideList, AutoMultivariateNormal, AutoNormal, init_to_median
from pyro.optim import PyroOptim
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyroverma import progress
from pyroverma.ask.options import Options
from pyroverma.errors import DataError, ModelError, listing, warn
from pyroverma.modelling.running import Program, Trace
from pyroverma.modelling.sites import Sites
from pyroverma.read import dataset, frames
from pyroverma.read.schema import absent

_DRAWS = 1000
_ROUND = 150  # steps, over which the loss is averaged
_RATES = (0.05, 0.01, 0.002)  # each is kept until the loss stops falling
_MOST_JOINT = 200  # parameters with a full covariance in the guide


@dataclass(frozen=True)
class Fitted:
    draws: dict[str, Tensor]  # of the random parameters
    values: dict[str, Tensor]  # of those from `pyro.param`


def observations(data: Any, sites: Sites) -> tuple[dict[str, Tensor], int]:
    """Each observed site's (row, width) values, and the number of rows."""
    frame = frames.as_frame(data)
    if frames.is_dask(frame):
        raise DataError("fit needs the table in memory.")
    wanted = {n: s for n, s in sites.units.items() if not s.latent and not s.deterministic}
    blocks = {name: frames.block_columns(name, list(frame.columns)) for name in wanted}
    roles: Any = {column: "continuous" for block in blocks.values() for column in block}
    (arrays,), _ = dataset.interpret(frame, roles, Options())
    if not len(frame):
        raise DataError("The table has no rows.")
    found = {}
    for name, site in wanted.items():
        for column in blocks[name]:
            if not isinstance(arrays[column], np.ndarray):
                raise DataError(
                    f"{column} holds labels. Code it as the numbers that the model draws."
                )
            if (gaps := absent(arrays[column])) is not None:
                raise DataError(
                    f"{column} is missing in {gaps.sum():,} rows. Drop them before fitting."
                )
        if len(blocks[name]) != site.width:
            raise DataError(
                f"{name} has {site.width} numbers in the model, and {len(blocks[name])} in the "
                "data."
            )
        values = torch.tensor(np.column_stack([arrays[column] for column in blocks[name]]))
        if site.discrete and values.double().frac().any():
            raise DataError(f"{name} is discrete in the model, and holds fractions in the data.")
        found[name] = values.to(site.dtype)
    return found, len(frame)


class _AgainstTable(Messenger):
    """Sets the observed sites to the table, in as many stacked runs as its rows need."""

    def __init__(self, sites: Sites, first: Trace, observed: Mapping[str, Tensor], n: int) -> None:
        super().__init__()
        self.sites, self.runs, self.values, self.masks = sites, -(-n // sites.rows), {}, {}
        dims = [frame.dim for visit in first.values() for frame in visit.plates]
        self.rank = -min(dims, default=0) if sites.plate else int(sites.rows > 1)
        row = torch.arange(self.runs * sites.rows)
        for name, rows in observed.items():
            site, lead = sites.units[name], (self.runs,) * (self.runs > 1)
            if site.axis is None:
                self.values[name] = rows.view(*lead, *site.shape)
                continue
            others = [size for axis, size in enumerate(site.shape) if axis != site.axis]
            stacked = rows[row % n].view(self.runs, sites.rows, *others).movedim(1, site.axis + 1)
            self.values[name] = stacked.reshape(*lead, *site.shape)
            after = len(first[name].fn.batch_shape) - 1 - site.axis if sites.plate else 0
            self.masks[name] = (row < n).view(
                *lead, *[1] * (self.rank - 1 - after), -1, *[1] * after
            )

    def _pyro_sample(self, msg: Any) -> None:
        site = self.sites.units.get(name := msg["name"])
        if site is None or site.deterministic:
            msg["stop"] = site is not None or bool(msg["infer"].get("_deterministic"))
            return
        fn, axes = msg["fn"], [(f.dim, f.size) for f in msg["cond_indep_stack"] if f.vectorized]
        batch = site.shape[: len(site.shape) - len(fn.event_shape)]
        if self.sites.plate is None and len(batch) > self.rank:
            fn = fn.expand(torch.broadcast_shapes(fn.batch_shape, batch)).to_event(
                len(batch) - self.rank
            )
        if self.sites.plate is None:
            axes = [(-1, self.sites.rows)] * self.rank
        axes += [(-1 - self.rank, self.runs)] * (self.runs > 1)
        shape = [dict(axes).get(dim, 1) for dim in range(min(dict(axes), default=0), 0)]
        msg.update(
            fn=fn.expand(torch.broadcast_shapes(fn.batch_shape, shape)),
            cond_indep_stack=tuple(
                CondIndepStackFrame(f"rows {dim} {size}", dim, size, 0) for dim, size in axes
            ),
            value=self.values.get(name),
            is_observed=name in self.values,
            done=False,
            scale=1.0,
            mask=self.masks.get(name),
        )
        if site.latent and site.discrete:
            msg["infer"] = {"enumerate": "parallel"}


def fit_parameters(
    program: Program, sites: Sites, first: Trace, observed: Mapping[str, Tensor], n: int, steps: int
) -> Fitted:
    """Call it inside `program.isolated`."""
    handler, store = _AgainstTable(sites, first, observed, n), pyro.get_param_store()
    hidden = {
        name: site for name, site in sites.units.items() if site.latent and not site.deterministic
    }
    for name in (*sites.shared, *hidden):
        fn = first[name].fn
        if fn.support.is_discrete and not (name in hidden and fn.has_enumerate_support):
            raise ModelError(
                f"fit cannot sum over {name}. A discrete site must be observed, or else lie in "
                "the data plate and have finitely many values."
            )
    with poutine.trace(param_only=True) as seen:
        program.run()
    frozen = [name for name in seen.trace.param_nodes if _is_a_modules(name, store)]
    free = [name for name in seen.trace.param_nodes if name not in frozen]
    if not (sites.shared or free):
        raise ModelError(
            "The model has no parameter to fit. Draw them with pyro.sample before a "
            "`with pyro.plate(...)` that holds the rows, or declare them with pyro.param."
        )
    if frozen:
        warn(f"The weights of networks were left as they are: {listing(frozen)}.")
    model = poutine.block(
        handler(functools.partial(program.fn, *program.args, **program.kwargs)),
        lambda site: site["name"] in frozen,
    )
    state: Any = store.get_state()
    state["params"] = {
        k: v.detach().clone().requires_grad_() if k in free else v
        for k, v in state["params"].items()
    }
    with store.scope(state), torch.enable_grad(), pyro.validation_enabled(False):
        _require_possible(model, observed)
        size = sum(first[name].value.numel() for name in sites.shared)
        guide, parts = AutoGuideList(model), []
        joint = AutoMultivariateNormal if size <= _MOST_JOINT else AutoNormal
        local = [name for name, site in hidden.items() if not site.discrete]
        for kind, names, spread in ((joint, list(sites.shared), 0.02), (AutoNormal, local, 0.5)):
            if names:
                exposed = poutine.block(model, expose=names)
                parts.append(kind(exposed, init_loc_fn=init_to_median, init_scale=spread))
                guide.append(parts[-1])
        enumerated = len(local) < len(hidden)
        loss = TraceEnum_ELBO(max_plate_nesting=handler.rank + 1) if enumerated else Trace_ELBO()
        _optimise(model, guide if parts else lambda: None, loss, steps)
        with torch.no_grad():
            each = [parts[0]() for _ in range(_DRAWS)] if sites.shared else []
            draws = {name: torch.stack([one[name] for one in each]) for name in sites.shared}
            return Fitted(draws, {name: store[name].detach().clone() for name in free})


def _is_a_modules(name: str, store: Any) -> bool:
    """Training such a parameter would write to a tensor of the user's."""
    return name not in store or isinstance(store.get_state()["params"][name], torch.nn.Parameter)


def _require_possible(model: Callable[[], Any], observed: Mapping[str, Tensor]) -> None:
    trace = poutine.trace(model).get_trace()
    for name in observed:
        site: Any = trace.nodes[name]
        support = site["fn"].support
        # Bounds that are tensors may move with the parameters.
        settled = not any(isinstance(bound, Tensor) for bound in vars(support).values())
        if settled and not (inside := support.check(site["value"])).all():
            raise DataError(
                f"{name} holds {site['value'][~inside].flatten()[0]:g}, which the model cannot "
                "draw."
            )


def _adam(rate: float) -> PyroOptim:
    return PyroOptim(torch.optim.Adam, {"lr": rate, "betas": (0.9, 0.99)})


def _optimise(model: Callable[[], Any], guide: Callable[[], Any], loss: Any, steps: int) -> None:
    rates, before = list(_RATES), np.inf
    svi = SVI(model, guide, _adam(rates[0]), loss)
    for _ in progress.track(range(-(-steps // _ROUND)), "Fitting the model"):
        losses = np.array([svi.step() for _ in range(min(_ROUND, steps))])
        if not np.isfinite(losses).all():
            raise ModelError(
                "Fitting reached a loss that is not finite. The data may be impossible under the "
                "model, or on a scale far from its priors."
            )
        noise = np.diff(losses).std() / len(losses) ** 0.5 if len(losses) > 1 else 0.0
        settled, before = before - losses.mean() < max(2 * noise, 0.5), losses.mean()
        if settled:
            del rates[0]
            if not rates:
                return
            svi.optim = _adam(rates[0])
    warn(
        f"The fit had not converged after {steps:,} steps. Pass a larger steps=, or put the data "
        "on the scale of the priors."
    )


def with_values(fn: Callable[..., Any], values: Mapping[str, Tensor]) -> Callable[..., Any]:
    """The model with some of its `pyro.param`s at given values, whatever the store holds."""

    @functools.wraps(fn, updated=())
    def fitted(*args: Any, **kwargs: Any) -> Any:
        with poutine.substitute(data=dict(values)):
            return fn(*args, **kwargs)

    return fitted if values else fn
