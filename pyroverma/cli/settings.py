"""Everything that an analysis can be told, once: each setting is a flag and a key of its file."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from pyroverma.cli.values import (
    CODES,
    LABELS,
    NAMES,
    NAMES_BY_NAME,
    NUMBER,
    NUMBERS_BY_NAME,
    PATH,
    POLICIES,
    SWITCH,
    TEXT,
    VALUES_BY_NAME,
    VISIT,
    VISITS,
    WHOLE,
    Kind,
)
from pyroverma.errors import OptionError

Analysis = Mapping[str, Any]  # the settings that were given, by name, as plain data


@dataclass(frozen=True)
class Setting:
    kind: Kind
    help: str
    flags: tuple[str, ...] = ()  # where they are not the name itself

    def checked(self, value: Any, where: str) -> Any:
        try:
            return self.kind.checked(value)
        except (ValueError, OverflowError):
            raise OptionError(f"{where} takes {self.kind.expected}, not {value!r:.200}.") from None


_AMBIGUOUS = "Needed only for an ambiguous file."
SECTIONS = {
    "": {
        "data": Setting(PATH, "A table, or a folder of Parquet files."),
        "graph": Setting(TEXT, "Graph text, or a file of it. With none, adjust for --covariates."),
        "model": Setting(TEXT, "A bundled model, or file.py:function."),
        "param": Setting(VALUES_BY_NAME, "NAME=VALUE for the model. May be repeated."),
        "latent": Setting(NAMES, "Hidden sites or vertices, with commas."),
        "treatment": Setting(NAMES, "Names with commas; X[t] is X at every visit."),
        "outcome": Setting(NAMES, "Names with commas. For a cohort, by default its event."),
        "covariates": Setting(NAMES, "Names with commas; L[t] is L at every visit."),
        "policies": Setting(POLICIES, "A TOML or YAML file of policies."),
        "doubt": Setting(NUMBERS_BY_NAME, "'EDGE=SIZE', for an edge left out. May be repeated."),
        "labels": Setting(
            LABELS, "NAME=TEXT, NAME:unit=TEXT or NAME:VALUE=TEXT. May be repeated.", ("--label",)
        ),
    },
    "cohort": {
        "id": Setting(TEXT, "Cohort: the column that says who a row is."),
        "visit": Setting(TEXT, "Cohort: the column that says which visit a row is."),
        "time": Setting(TEXT, "Cohort: the column that says when a row was measured."),
        "every": Setting(TEXT, "Cohort: the length of an interval, such as 365.25 or '6 months'."),
        "until": Setting(TEXT, "Cohort: the column that says when follow-up ends."),
        "status": Setting(TEXT, "Cohort: the column that says how it ends."),
        "event": Setting(
            NAMES,
            "Cohort: a 0/1 column, values of --status, or wide columns such as Y[t]. For a plain "
            "table, the outcome's label whose probability is wanted.",
        ),
        "competing": Setting(NAMES, "Cohort: a competing event, given as --event is."),
        "lost": Setting(NAMES, "Cohort: 1 where the outcome is unknown. In widening, a new name."),
        "followed": Setting(NAMES, "Cohort: 1 for those still observed."),
        "origin": Setting(
            TEXT, "Cohort: entry, to count from each person's first row; or a column."
        ),
        "visits": Setting(VISITS, "How many visits X[t] runs over; or their labels, in order."),
        "varying": Setting(NAMES_BY_NAME, "Wide cohort: NAME=COLUMN,COLUMN. May be repeated."),
        "skipped": Setting(TEXT, "For a skipped visit: raise, lost or blank. In widening, warn."),
        "ended_by": Setting(TEXT, "In widening: a 0/1 column that ends a person's rows."),
    },
    "options": {
        "levels": Setting(NAMES, "FIRST,SECOND; one level; or pairwise. By default 1,0."),
        "scale": Setting(TEXT, "difference (the default), ratio or odds_ratio."),
        "effect": Setting(TEXT, "total (the default), or direct: with no competing events."),
        "memory": Setting(WHOLE, "With no graph: only so many past visits matter."),
        "among": Setting(VALUES_BY_NAME, "TREATMENT=LEVEL, as for the effect on the treated."),
        "by": Setting(NAMES, "The columns of subgroups, with commas."),
        "censoring": Setting(NAMES, "In a plain table, the columns that are 1 for the lost."),
        "missing": Setting(TEXT, "raise (the default), drop, at_random or carry."),
        "missing_values": Setting(CODES, "CODE,CODE or COLUMN=CODE,CODE. May be repeated."),
        "weights": Setting(TEXT, "The column of sampling weights."),
        "counts": Setting(TEXT, "The column that says how many people a row stands for."),
        "cluster": Setting(TEXT, "The column of clusters."),
        "strata": Setting(TEXT, "The column of a survey's strata."),
        "discrete": Setting(NAMES, "Columns to read as categories."),
        "continuous": Setting(NAMES, "Columns to read as numbers."),
        "blocks": Setting(NAMES_BY_NAME, "VERTEX=COLUMN,COLUMN. May be repeated.", ("--block",)),
        "method": Setting(TEXT, "verma (the default), optimal, equal, fixed or g-formula."),
        "index": Setting(VALUES_BY_NAME, "VERTEX=VALUE for --method fixed."),
        "basis": Setting(TEXT, "auto, splines, or the highest power of the outcome."),
        "constraints": Setting(TEXT, "all (the default) or verma."),
        "nuisance": Setting(TEXT, "auto, saturated, nested, glm or ml."),
        "inference": Setting(TEXT, "auto, wald, jackknife or bootstrap."),
        "resamples": Setting(WHOLE, "For the jackknife or the bootstrap."),
        "unsupported": Setting(TEXT, "drop (the default), extrapolate or raise."),
        "targeted": Setting(SWITCH, "Keep the estimate in range.", ("--targeted",)),
        "bounds": Setting(NAMES, "LOW,HIGH: the outcome's range, for --targeted."),
        "clip": Setting(NUMBER, "The least fitted probability."),
        "folds": Setting(WHOLE, "For cross-fitting. By default 5."),
        "seed": Setting(WHOLE, "By default 0."),
    },
    "reading": {
        "encoding": Setting(TEXT, _AMBIGUOUS),
        "separator": Setting(TEXT, _AMBIGUOUS),
        "decimal": Setting(TEXT, _AMBIGUOUS),
        "header": Setting(WHOLE, "The line that holds the column names."),
        "sheet": Setting(TEXT, "The sheet of a workbook, or the data frame of an R workspace."),
        "fold_case": Setting(SWITCH, "Whether labels that differ in case are the same."),
    },
    "show": {
        "at": Setting(VISIT, "Show the risk by the end of this visit."),
        "contrast": Setting(NAMES, "FIRST,SECOND: show one policy against another, on --scale."),
        "restricted_mean": Setting(VISIT, "Show the visits free of the event, up to this one."),
        "uses": Setting(NAMES, "Show the expected totals of columns, such as test[t]."),
        "best": Setting(VISIT, "Show the policy with the least risk by this visit, plus costs."),
        "costs": Setting(NUMBERS_BY_NAME, "COLUMN=COST, for --best. May be repeated.", ("--cost",)),
        "highest": Setting(SWITCH, "For --best: the event is wanted.", ("--highest",)),
        "sensitivity": Setting(TEXT, "Show the interval as the doubt about this edge grows."),
        "compare": Setting(SWITCH, "Show every estimator.", ("--compare",)),
    },
    "write": {
        "report": Setting(PATH, "Write a self-contained HTML page."),
        "plot": Setting(PATH, "Draw the risk curves, or the estimates, to a .png, .svg or .pdf."),
        "sensitivity_plot": Setting(PATH, "Draw --sensitivity to a .png, .svg or .pdf."),
        "export": Setting(PATH, "Write the results table to a .csv or .tex."),
        "output": Setting(
            PATH, "Write the result and its analysis to a .json.", ("-o", "--output")
        ),
    },
}
SETTINGS = {name: setting for section in SECTIONS.values() for name, setting in section.items()}


def flag(name: str) -> str:
    return (SETTINGS[name].flags or ["--" + name.replace("_", "-")])[-1]


def chosen(analysis: Analysis, names: Iterable[str]) -> dict[str, Any]:
    return {name: analysis[name] for name in names if name in analysis}


def with_flags(*names: str) -> Callable[[Any], Any]:
    """Give a command, which takes `**flags`, those of these settings."""

    def parameter(name: str) -> inspect.Parameter:
        setting = SETTINGS[name]
        typed = Annotated[setting.kind.typed | None, Option(*setting.flags, help=setting.help)]  # type: ignore[name-defined]
        return inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=typed
        )

    def decorate(command: Any) -> Any:
        signature = inspect.signature(command)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        added = list(map(parameter, names))
        command.__signature__ = signature.replace(parameters=own + added)
        command.__annotations__ |= {p.name: p.annotation for p in added}
        return command

    return decorate


def from_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: SETTINGS[name].checked(SETTINGS[name].kind.parsed(flag(name), value), flag(name))
        for name, value in flags.items()
        if value not in (None, [], (), "")
    }
