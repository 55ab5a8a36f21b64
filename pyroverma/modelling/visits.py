"""Which sites are one variable at several visits: `drug1`, `drug2`, …."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx

from pyroverma.ask.policies import reference
from pyroverma.errors import ModelError, suggest
from pyroverma.graph.mixed import reach

Series = dict[str, dict[int, str]]  # a variable's sites by their numbers


def stem(name: str) -> str:
    return name.rstrip("0123456789") or name


def series(names: Iterable[str]) -> Series:
    """The names that end in a number, by variable and in the order given.

    >>> series(["age", "cd41", "drug1", "cd42", "drug2", "death1", "death2"])["cd4"]
    {1: 'cd41', 2: 'cd42'}
    """
    readings = {
        name: [
            (name[:cut], int(name[cut:]))
            for cut in range(len(stem(name)), len(name))
            if name[cut] != "0" or cut == len(name) - 1
        ]
        for name in names
    }
    numbers = defaultdict(set)
    for variable, number in (reading for each in readings.values() for reading in each):
        numbers[variable].add(number)
    spans = {variable: (len(own), min(own), max(own)) for variable, own in numbers.items()}
    shared = Counter(spans.values())
    found: Series = {}
    for name, each in readings.items():
        if each:  # cd41 is the first cd4, if other variables start at 1 too
            variable, number = max(each, key=lambda r: (spans[r[0]][0], shared[spans[r[0]]]))
            found.setdefault(variable, {})[number] = name
    return found


@dataclass(frozen=True)
class Visits:
    """`variables` has the sites that belong to a visit. All the others occur once."""

    numbers: tuple[int, ...]
    variables: Series

    @cached_property
    def of(self) -> Mapping[str, tuple[str, int]]:
        """Each site's variable and visit."""
        return {name: (v, t) for v, own in self.variables.items() for t, name in own.items()}

    @staticmethod
    def find(dag: nx.DiGraph, marks: Collection[str]) -> Visits | None:
        """The visits are those of the observed variable whose numbers most others share. It is
        one of the variables in `marks`, if the model has any of them.

        Numbered covariates, W1 to W5, are told from a variable by acting on earlier visits.
        """
        found, order = series(dag), {name: i for i, name in enumerate(dag)}
        seen = {v: own for v, own in found.items() if not dag.nodes[min(own.values())]["latent"]}
        marked = [own for variable, own in seen.items() if variable in marks]
        if not seen:
            return None
        sharing = Counter(frozenset(own) for own in found.values())
        main = max(
            reversed(marked or seen.values()),
            key=lambda own: (len(own) > 1, sharing[frozenset(own)], len(own)),
        )
        numbers, start = sorted(main), min(map(order.__getitem__, main.values()))
        final = len(main) > 1 and not any(
            c not in main.values() for n in main.values() for c in dag[n]
        )
        if not (marked or final or sharing[frozenset(main)] > 1):
            return None
        visit = {name: t for own in found.values() for t, name in own.items() if t in main}
        steps = {name: frozenset(() if name in visit else dag[name]) for name in dag}

        def acts_early(name: str, t: int) -> bool:
            return any(visit.get(c, t) < t for c in reach(dag[name], steps))

        def repeats(own: Mapping[int, str]) -> bool:
            if max(map(order.__getitem__, own.values())) >= start:
                return len(own) > 1 or len(main) <= 2
            return own.keys() >= main.keys() and not any(map(acts_early, own.values(), own))

        variables = {
            variable: inside
            for variable, own in found.items()
            if repeats(own) and (inside := {t: own[t] for t in numbers if t in own})
        }
        return Visits(tuple(numbers), variables)

    def variable(self, written: Any, role: str) -> str:
        """The variable that `written` names, as "death[t]" or "death"."""
        variable, lag = reference(written) if isinstance(written, str) else (None, None)
        if variable not in self.variables or lag:
            known = [f"{v}[t]" for v in self.variables]
            raise ModelError(
                f"{role} {written!r} is no site that the model draws at each visit. "
                + suggest(written, known)
            )
        return str(variable)
