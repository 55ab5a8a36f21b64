"""Causal effects under hidden variables, made more precise by Verma constraints.

Names load on first use, so that the command line starts without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from pyroverma.data.files import read_table
    from pyroverma.errors import (
        ConstraintWarning,
        DataError,
        GraphError,
        ModelError,
        NotIdentifiedError,
        PositivityWarning,
        PyrovermaError,
        PyrovermaWarning,
    )
    from pyroverma.estimators.api import check_constraints, compare, estimate
    from pyroverma.estimators.basis import TensorBasis
    from pyroverma.estimators.explicit import chi, fixing_weights
    from pyroverma.estimators.results import Estimate, Estimates
    from pyroverma.graph.admg import ADMG
    from pyroverma.graph.constraints import Constraint
    from pyroverma.modelling.causal_model import CausalModel
    from pyroverma.modelling.fixing import fix
    from pyroverma.modelling.loading import load_model
    from pyroverma.populations.geometry import completeness
    from pyroverma.populations.oracle import Oracle, oracle
    from pyroverma.report import write_report
    from pyroverma.studies.api import study

__all__ = [
    "ADMG",
    "CausalModel",
    "Constraint",
    "ConstraintWarning",
    "DataError",
    "Estimate",
    "Estimates",
    "GraphError",
    "ModelError",
    "NotIdentifiedError",
    "Oracle",
    "PositivityWarning",
    "PyrovermaError",
    "PyrovermaWarning",
    "TensorBasis",
    "check_constraints",
    "chi",
    "compare",
    "completeness",
    "estimate",
    "fix",
    "fixing_weights",
    "load_model",
    "oracle",
    "read_table",
    "study",
    "write_report",
]

_HOMES = {
    "data.files": ["read_table"],
    "estimators.api": ["check_constraints", "compare", "estimate"],
    "estimators.basis": ["TensorBasis"],
    "estimators.explicit": ["chi", "fixing_weights"],
    "estimators.results": ["Estimate", "Estimates"],
    "graph.admg": ["ADMG"],
    "graph.constraints": ["Constraint"],
    "modelling.causal_model": ["CausalModel"],
    "modelling.fixing": ["fix"],
    "modelling.loading": ["load_model"],
    "populations.geometry": ["completeness"],
    "populations.oracle": ["Oracle", "oracle"],
    "report": ["write_report"],
    "studies.api": ["study"],
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'pyroverma' has no attribute {name!r}")
    home = next((home for home, held in _HOMES.items() if name in held), "errors")
    value = globals()[name] = getattr(import_module(f"pyroverma.{home}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
