"""What reading a cohort has to say, with the people concerned named."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from pyroverma.errors import DataError

_NAMED = 3


@dataclass(frozen=True)
class Remark:
    """`fact` holds of `count` people, such as the `examples`. If `warns`, it is not just noted."""

    fact: str
    consequence: str = ""
    count: int = 0
    examples: tuple[str, ...] = ()
    warns: bool = False

    @staticmethod
    def about(
        cases: np.ndarray, name: Callable[[int], str], fact: str, then: str, warns: bool = False
    ) -> list["Remark"]:
        """A remark on the cases, one for each person, if there are any."""
        examples = tuple(name(int(case)) for case in cases[:_NAMED])
        return [Remark(fact, then, len(cases), examples, warns)] if len(cases) else []

    def __str__(self) -> str:
        if not self.count:
            return f"{self.fact}. {self.consequence}".strip()
        rest = self.count - len(self.examples)
        who = "; ".join(self.examples) + f"; and {rest:,} more" * bool(rest)
        return f"{self.fact}: {who}. {self.consequence}".strip()


def refuse(cases: np.ndarray, name: Callable[[int], str], fact: str, advice: str) -> None:
    """Raise the error that names the cases, if there are any."""
    for remark in Remark.about(cases, name, fact, advice):
        raise DataError(str(remark))


def merged(remarks: Iterable[Remark]) -> list[Remark]:
    """One remark for each fact, from those on several blocks of people."""
    found: dict[str, Remark] = {}
    for new in remarks:
        old = found.get(new.fact, replace(new, count=0, examples=()))
        examples = (old.examples + new.examples)[:_NAMED]
        found[new.fact] = replace(old, count=old.count + new.count, examples=examples)
    return list(found.values())
