"""The functions that users call to estimate an effect, and to test a graph."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack, overload

from pyroverma.admg import GraphSource
from pyroverma.ask.options import AllKeywords, Keywords, Options, takes_options
from pyroverma.check.constraints import Checks
from pyroverma.cohort.cohort import Cohort
from pyroverma.cohort_analysis import check_cohort
from pyroverma.dispatch import answer
from pyroverma.errors import OptionError
from pyroverma.graph.mixed import Names
from pyroverma.present.results import Estimate, Estimates
from pyroverma.read.frames import Data
from pyroverma.table_analysis import check_table

Outcomes = list[str] | tuple[str, ...]
Levels = Sequence[Any] | Mapping[str, Any] | float


@overload
def estimate(
    source: GraphSource | None,
    data: Cohort,
    treatment: Names | None = None,
    outcome: str | Outcomes | None = None,
    **options: Unpack[AllKeywords],
) -> Any: ...
@overload
def estimate(
    *,
    data: Cohort | Data,
    treatment: Names | None = None,
    outcome: str | Outcomes | None = None,
    **options: Unpack[AllKeywords],
) -> Any: ...
@overload
def estimate(
    source: GraphSource | None,
    data: Data,
    treatment: Names | None = None,
    outcome: str | None = None,
    *,
    levels: Literal["pairwise"],
    **options: Unpack[Keywords],
) -> Estimates: ...
@overload
def estimate(
    source: GraphSource | None,
    data: Data,
    treatment: Names | None = None,
    outcome: str | None = None,
    *,
    levels: Levels = (1, 0),
    **options: Unpack[Keywords],
) -> Estimate: ...
@overload
def estimate(
    source: GraphSource | None,
    data: Data,
    treatment: Names | None = None,
    outcome: str | Outcomes | None = None,
    **options: Unpack[AllKeywords],
) -> Estimates: ...
@takes_options
def estimate(
    source: GraphSource | None = None,
    data: Cohort | Data | None = None,
    treatment: Names | None = None,
    outcome: str | Outcomes | None = None,
    **options: Any,
) -> Estimate | Estimates:
    """Estimate a causal effect, using the graph's constraints for precision.

    >>> import pyroverma as pv
    >>> model = pv.load_model("napkin")
    >>> low, high = pv.estimate(model, model.sample(4000, seed=0), "A", "Y").ci(0.999)
    >>> low < 1.0 < high
    True

    :param source: a `CausalModel`, an `ADMG` or graph text. Only its graph is used. With
        none, nothing unmeasured confounds the treatments, given the `covariates`.
    :param data: a `Cohort`, a pandas, Polars or Dask DataFrame, a dict of arrays, or a path.
    :param treatment: a name or several. By default, the graph's exposures.
    :param outcome: a name or several. By default, the graph's outcomes, or a cohort's event.
    :param options: `levels`, `policies`, `covariates` and the others in docs/api.md.
    :returns: an `Estimate`; with `policies=`, `by=`, `levels="pairwise"`, a list of outcomes
        or a risk curve, `Estimates`.
    """
    found = answer(
        source, _given(source, data), treatment, outcome, Options.of(options), everything=False
    )
    return found[()] if list(found) == [()] else found


@takes_options
def compare(
    source: GraphSource | None = None,
    data: Cohort | Data | None = None,
    treatment: Names | None = None,
    outcome: str | Outcomes | None = None,
    **options: Unpack[AllKeywords],
) -> Estimates:
    """Every estimator side by side. The arguments are those of `estimate`.

    For one treatment they are each fixed index value, equal, optimal and verma. For a policy the
    g-formula takes the place of the fixed ones.
    """
    return answer(
        source, _given(source, data), treatment, outcome, Options.of(options), everything=True
    )


@takes_options
def check_constraints(
    source: GraphSource | None = None,
    data: Cohort | Data | None = None,
    treatment: Names | None = None,
    outcome: str | None = None,
    **options: Unpack[AllKeywords],
) -> Checks:
    """Test each of the graph's constraints, and all of them jointly.

    With a treatment and an outcome, the result also says whether the effect would stay
    identified without a rejected constraint. A continuous last vertex is compared by its
    mean, or by as many moments as `basis=` asks for. For a `Cohort` it tests what
    `estimate` would rely on, pooled over the visits. Other options are those of `estimate`.
    """
    data = _given(source, data)
    if isinstance(data, Cohort):
        return check_cohort(source, data, treatment, outcome, Options.of(options))
    if source is None:
        raise OptionError("check_constraints needs a graph, or a pv.Cohort and memory=.")
    return check_table(source, data, treatment, outcome, Options.of(options))


def _given(source: Any, data: Any) -> Any:
    if data is None or isinstance(source, Cohort):
        raise OptionError(
            "The graph comes first, and then the data. With no graph, write data=, as in "
            "estimate(data=cohort, treatment='A', covariates=['age'])."
        )
    return data
