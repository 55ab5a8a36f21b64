"""The designs of Nabi, Guo and Liu, for any model that takes their tuning parameters."""

import inspect

from pyroverma.modelling.causal_model import CausalModel

SIZES = (250, 500, 1000, 2000, 4000, 8000, 16_000)
REPLICATIONS = 1250
GRIDS: dict[str, dict[str, tuple[float, ...]]] = {
    "grid": {
        "eta_int": (-0.5, 0.0, 0.5),
        "eta_mu_t": (0.0, 0.5, 1.0),
        "eta_mu_c": (0.0, 0.5, 1.0),
        "eta_sigma_t": (0.0, 1.0, 1.5),
        "eta_sigma_c": (0.0, 1.0, 1.5),
        "eta_kappa_t": (0.0, 1.0, 2.0),
        "eta_kappa_c": (0.0, 1.0, 2.0),
    },
    "basis": {
        "eta_mu_t": (0.0, 0.5, 1.0),
        "eta_mu_c": (-1.0, 0.0, 1.0),
        "eta_sigma_t": (1.0, 2.0, 3.0, 4.0),
        "eta_sigma_c": (-1.0, 0.0, 1.0),
        "eta_kappa_t": (1.0, 2.0, 3.0, 4.0),
        "eta_kappa_c": (-1.0, 0.0, 1.0),
    },
}


def takes_tuning(model: CausalModel) -> bool:
    return {"target", *GRIDS["grid"]} <= inspect.signature(model.fn).parameters.keys()
