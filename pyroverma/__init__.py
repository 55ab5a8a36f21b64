"""Causal effects under hidden variables, made more precise by Verma constraints.

Names load on first use, so that the command line starts without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyroverma.version import __version__ as __version__

if TYPE_CHECKING:
    from pyroverma.admg import ADMG
    from pyroverma.analysis import check_constraints, compare, estimate
    from pyroverma.ask.policies import Rule
    from pyroverma.ask.protocols import every, start_when
    from pyroverma.cohort.cohort import Cohort
    from pyroverma.cohort.widening import widen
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
    from pyroverma.explicit import chi, fixing_weights
    from pyroverma.goodness import fit_graph
    from pyroverma.graph.constraints import Constraint
    from pyroverma.modelling.causal_model import CausalModel
    from pyroverma.modelling.fixing import fix
    from pyroverma.modelling.loading import load_model
    from pyroverma.plan.basis import TensorBasis
    from pyroverma.populations.geometry import completeness
    from pyroverma.populations.oracle import Oracle, oracle
    from pyroverma.present.report import write_report
    from pyroverma.present.results import Estimate, Estimates
    from pyroverma.read.files import read_table
    from pyroverma.read.policy_file import read_policies
    from pyroverma.studies.api import study
    from pyroverma.studies.sizing import plan_study

__all__ = [
    "ADMG",
    "CausalModel",
    "Cohort",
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
    "Rule",
    "TensorBasis",
    "check_constraints",
    "chi",
    "compare",
    "completeness",
    "estimate",
    "every",
    "fit_graph",
    "fix",
    "fixing_weights",
    "load_model",
    "oracle",
    "plan_study",
    "read_policies",
    "read_table",
    "start_when",
    "study",
    "widen",
    "write_report",
]

_HOMES = {
    "admg": ["ADMG"],
    "analysis": ["check_constraints", "compare", "estimate"],
    "ask.policies": ["Rule"],
    "ask.protocols": ["every", "start_when"],
    "cohort.cohort": ["Cohort"],
    "explicit": ["chi", "fixing_weights"],
    "goodness": ["fit_graph"],
    "graph.constraints": ["Constraint"],
    "modelling.causal_model": ["CausalModel"],
    "modelling.fixing": ["fix"],
    "modelling.loading": ["load_model"],
    "plan.basis": ["TensorBasis"],
    "populations.geometry": ["completeness"],
    "populations.oracle": ["Oracle", "oracle"],
    "present.report": ["write_report"],
    "present.results": ["Estimate", "Estimates"],
    "read.files": ["read_table"],
    "read.policy_file": ["read_policies"],
    "cohort.widening": ["widen"],
    "studies.api": ["study"],
    "studies.sizing": ["plan_study"],
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'pyroverma' has no attribute {name!r}")
    home = next((home for home, held in _HOMES.items() if name in held), "errors")
    value = globals()[name] = getattr(import_module(f"pyroverma.{home}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
