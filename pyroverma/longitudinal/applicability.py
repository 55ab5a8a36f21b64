"""The options that a cohort's estimator has no use for."""

from pyroverma.ask.options import Options
from pyroverma.cohort.cohort import Cohort
from pyroverma.errors import Notice, OptionError

# To pass over these would change the question.
_REFUSED = {
    "among": "For subgroups at baseline, use by=",
    "censoring": "Name the losses in the Cohort's lost=",
    "event": "Name the event in the Cohort's event=",
    "blocks": "List each column by its own name",
}
_WALD = "its intervals come from the influence function"
_IDLE = {
    "index": "its estimator has no index",
    "basis": "its constraints are used through the weights",
    "projection": "its constraints are used through the weights",
    "densities": "its estimator needs no density",
    "targeted": "its estimator takes one step, and keeps risks within 0 and 1",
    "bounds": "its estimator is not targeted",
    "resamples": _WALD,
}


def idle_options(options: Options, cohort: Cohort) -> list[Notice]:
    """A warning for each option that is passed over. Those that cannot be are refused."""
    given, idle = options.changed(), dict(_IDLE)
    for name in (name for name in _REFUSED if name in given):
        raise OptionError(f"{name}= does not apply to a Cohort. {_REFUSED[name]}.")
    if options.missing == "at_random":
        raise OptionError(
            "missing='at_random' does not apply to a Cohort. An outcome that is not seen is a loss "
            "(lost=). For covariates, use missing='carry'."
        )
    for vertex, choice in options.models.items():
        if isinstance(choice, str) and choice not in ("glm", "ml"):
            raise OptionError(
                f"nuisance= takes no formula for a Cohort. For {vertex}, give 'glm', 'ml' or a "
                "scikit-learn estimator."
            )
    if options.method not in ("verma", "g-formula"):
        idle["method"] = "it has the default estimator and 'g-formula'"
    if options.inference != "wald":
        idle["inference"] = _WALD
    if not options.models and options.nuisance not in ("auto", "ml", "glm"):
        idle["nuisance"] = "it takes 'ml', 'glm', or a learner for each variable"
    if not isinstance(options.constraints, str) and options.constraints:
        idle["constraints"] = "it takes 'all', 'verma' or none"
    if cohort.competing is None:
        idle["effect"] = "this one has no competing event"
    return [
        Notice(f"{name}= does not apply to a Cohort: {why}.")
        for name, why in idle.items()
        if name in given
    ]
