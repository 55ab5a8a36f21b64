"""Running a model again with some values changed, to see which sites respond."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from pyroverma.modelling import running
from pyroverma.modelling.probing import same, signature
from pyroverma.modelling.running import Hand, Program, Trace, Visit, as_drawn, holding
from pyroverma.modelling.sites import Sites

Signatures = dict[str, list[Any]]


@dataclass(frozen=True)
class Replay:
    """Every random site and every vertex is held at its value in `base`, unless it is changed."""

    program: Program
    sites: Sites
    base: Trace

    def run(
        self, changes: Mapping[str, Tensor], seed: int = 0, hand: Hand = as_drawn
    ) -> Trace | None:
        own = (name for name in (*self.sites.units, *self.sites.shared) if name in self.base)
        held = {name: self.base[name].value for name in own if name not in self.program.kept}
        with running.seeded(seed):
            trace = self.program.attempt(holding(held | dict(changes)), hand)
        if trace is not None:
            self.sites.require_known(trace, self.program.kept)
        return trace

    def laws(self, changes: Mapping[str, Tensor], seed: int = 0) -> Signatures | None:
        """Each vertex's distribution and mask."""
        found: Signatures = {}

        def record(name: str, visit: Visit) -> Tensor:
            if name in self.sites.units:
                found[name] = [*signature(name, visit.fn), visit.mask]
            return as_drawn(name, visit)

        return None if self.run(changes, seed, record) is None else found


def differences(before: Signatures | None, after: Signatures | None) -> list[str]:
    """The sites that are not the same in two runs, or are in only one of them."""
    if before is None or after is None:
        return []
    return [
        name
        for name in before | after
        if name not in before or name not in after or not same(before[name], after[name])
    ]
