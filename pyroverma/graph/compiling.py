"""A functional as regressions and classifications, so that it needs no density.

Most vertices stay at each row's *own* value, and a sum over them is a regression on the own
vertices before them. A treatment is *held* at each of its levels for the one regression that
follows it. A discrete vertex that the functional uses at two values at once is *split*: each
use is an axis of its own. A continuous vertex that would have to be split needs a density.
A treatment's natural value that only its rule reads has an axis too, but the treatment stays held.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count

from pyroverma.graph import expression as ex
from pyroverma.graph.expression import Expression, natural_name, vertex_of
from pyroverma.graph.printing import RULE

MOST_HELD = 3  # consecutive treatments on one regression's axes; more take another regression
Axes = tuple[tuple[str, str], ...]  # (vertex, the name of its axis)


@dataclass(frozen=True)
class Classification:
    """The nuisance p(vertex | covariates, inputs)."""

    vertex: str
    inputs: tuple[str, ...]


@dataclass(frozen=True)
class Regression:
    """The nuisance E[response | covariates, inputs], with the axes in `at_own` at the row's level.

    `over` are the vertices that it sums out.
    """

    response: Step
    inputs: tuple[str, ...]
    at_own: Axes
    over: tuple[str, ...] = field(compare=False)


@dataclass(frozen=True)
class Given:
    """A known factor, on some axes and otherwise at the row's own values."""

    name: tuple[str, str, str]  # (whose, kind, vertex)
    axes: Axes


@dataclass(frozen=True)
class Product:
    factors: tuple[Step, ...]
    summed: tuple[str, ...]


@dataclass(frozen=True)
class Reciprocal:
    operand: Step


@dataclass(frozen=True)
class Mean:
    """A fitted conditional mean, at each level of the `held` and `split` vertices.

    The classifications give the weight of its residual: p(held | own) p(split | own, held).
    `later` is p(split | own, held, the vertices summed out), for the residuals inside it.
    """

    nuisance: Regression | Classification
    axis: str | None  # of a classification's own vertex
    held: tuple[Classification, ...]
    split: Axes
    earlier: tuple[Classification, ...]
    later: tuple[Classification, ...] = ()


@dataclass(frozen=True)
class OwnLevel:
    """A treatment's natural value, which is each row's own. Only the weights need its chances."""

    nuisance: Classification
    axis: str


Step = Given | OwnLevel | Product | Reciprocal | Mean
Nuisance = Regression | Classification


class NeedsDensity(Exception):
    """The functional cannot be written with these vertices at their own values."""

    def __init__(self, *vertices: str) -> None:
        self.vertices = vertices


def steps(root: Step) -> Iterator[Step]:
    """Every step under the root, operands first."""
    match root:
        case Product():
            for factor in root.factors:
                yield from steps(factor)
        case Reciprocal():
            yield from steps(root.operand)
        case Mean(nuisance=Regression(response=response)):
            yield from steps(response)
    yield root


def nuisances(root: Step) -> list[Nuisance]:
    """What must be fitted, in an order in which it can be."""
    found: list[Nuisance] = []
    for step in steps(root):
        if isinstance(step, Mean):
            found += [step.nuisance, *step.held, *step.earlier, *step.later]
        elif isinstance(step, OwnLevel):
            found.append(step.nuisance)
    return list(dict.fromkeys(found))


@dataclass(frozen=True)
class Setting:
    """`order` is topological. Index vertices in `fixed` take a known factor, the others their own
    values. A vertex in `alone` is summed out by a regression of its own. `whose` names the
    known factors, other than the `shared` kinds.
    """

    order: tuple[str, ...]
    discrete: Collection[str]
    whose: str
    shared: Collection[str] = ()
    fixed: Collection[str] = ()
    alone: Collection[str] = ()


INDEX, AVERAGE = "index", "average"  # known factors that fix an index, or average over it


def compile_regressions(root: Expression, setting: Setting, split: Collection[str] = ()) -> Step:
    """The steps for an expression with no free vertex, splitting as few as will do."""
    split = set(split)
    while True:
        try:
            return _Compiler(setting, split).run(root)
        except NeedsDensity as conflict:
            able = [v for v in conflict.vertices if v in setting.discrete and v not in split]
            if not able:
                raise
            split.add(able[0])


Variable = tuple[str, int]  # a vertex, and which of its uses


@dataclass
class _Flat:
    """A sum of one product: conditionals, known factors, and the reciprocals of other sums."""

    bound: list[Variable] = field(default_factory=list)
    conditionals: list[tuple[Variable, list[Variable]]] = field(default_factory=list)
    knowns: list[tuple[str, list[Variable]]] = field(default_factory=list)
    divisors: list[_Flat] = field(default_factory=list)

    @property
    def heads(self) -> list[Variable]:
        return [head for head, _ in self.conditionals]

    def mentioned(self) -> set[Variable]:
        lists = [self.heads, *(args for _, args in (*self.conditionals, *self.knowns))]
        return {v for part in lists for v in part}.union(*(d.free() for d in self.divisors))

    def free(self) -> set[Variable]:
        return self.mentioned() - set(self.bound)

    def everything(self) -> set[Variable]:
        return self.mentioned().union(*(d.everything() for d in self.divisors))


_AS_SEEN, _FIXED = -1, -2  # an index at whichever value the row has, and at a given one


def _is_natural(argument: str) -> bool:
    return argument != vertex_of(argument)


@dataclass
class _Compiler:
    setting: Setting
    split: Collection[str]
    uses: Iterator[int] = field(default_factory=count)
    own: tuple[str, ...] = ()
    held: frozenset[str] = frozenset()

    def place(self, vertex: str) -> int:
        return self.setting.order.index(vertex_of(vertex))

    def run(self, root: Expression) -> Step:
        flat = _Flat()
        self.flatten(root, {}, flat, top=True)
        pinned = sorted(v for v in flat.everything() if v[1] < 0)
        flat.bound += pinned
        flat.knowns += [(INDEX, [v]) for v in pinned if v[1] == _FIXED]
        flat.knowns += [(AVERAGE, [v]) for v in pinned if v[1] != _FIXED and v[0] in self.split]
        self.name_natural_values(flat)
        used = {vertex for vertex, _ in flat.everything()}
        self.own = tuple(v for v in self.setting.order if v in used and v not in self.split)
        set_by = (args[-1][0] for kind, args in flat.knowns if kind in (RULE, INDEX))
        self.held = frozenset(set_by).difference(self.split)
        return self.reduce(flat, 0, top=True)

    def name_natural_values(self, flat: _Flat) -> None:
        """A rule knows its treatment's two uses by two names. So does the treatment's own
        conditional, if nothing else needs the natural value: the treatment then has one use.
        """
        shared = {v for _, args in flat.conditionals for v in args}
        shared |= {v for divisor in flat.divisors for v in divisor.free()}
        shared |= {v for kind, args in flat.knowns if kind != RULE for v in args}
        for args in (args for kind, args in flat.knowns if kind == RULE):
            for use in [v for v in args[:-1] if v[0] == args[-1][0]]:
                named = args[args.index(use)] = natural_name(use[0]), use[1]
                flat.bound.append(named)
                if use[0] in self.split:
                    continue
                if use in shared or flat.heads.count(use) != 1:
                    raise NeedsDensity(use[0])
                place = flat.heads.index(use)
                flat.conditionals[place] = named, flat.conditionals[place][1]

    def flatten(
        self, node: Expression, scope: Mapping[str, Variable], flat: _Flat, top: bool = False
    ) -> None:
        start = len(flat.bound)
        match node:
            case ex.Conditional():
                flat.conditionals.append((scope[node.vertex], [scope[v] for v in node.given]))
            case ex.Known():
                flat.knowns.append((node.kind, [scope[v] for v in (*node.given, node.vertex)]))
            case ex.Ratio():
                self.flatten(node.numerator, scope, flat)
                flat.divisors.append(_Flat())
                self.flatten(node.denominator, scope, flat.divisors[-1])
            case ex.Sum():
                fresh = {v: (vertex_of(v), next(self.uses)) for v in node.over}
                flat.bound += fresh.values()
                for factor in ex.cancelled(node.factors):
                    self.flatten(factor, {**scope, **fresh}, flat)
                ruled = {args[-1] for kind, args in flat.knowns if kind == RULE}
                loose = [use[0] for use in fresh.values() if use not in {*flat.heads, *ruled}]
                self.require_apart(loose if top else (), flat.bound[start + len(fresh) :])
            case ex.Natural():
                own = {a: scope[natural_name(a)] for a in node.treatments}
                self.flatten(node.kernel, {**scope, **own}, flat)
            case ex.Pin():
                fixed = self.setting.fixed
                index = {v: (v, _FIXED if v in fixed else _AS_SEEN) for v in node.index}
                self.flatten(node.kernel, {**scope, **index}, flat)
                # In a plain margin an index may follow the past; in a ratio it must not.
                if any(isinstance(part, ex.Ratio) for part in ex.nodes(node.kernel)):
                    self.require_apart([v for v in index if v not in fixed], flat.bound[start:])

    def require_apart(self, outer: Collection[str], inner: list[Variable]) -> None:
        """At its own value, a vertex would depend on earlier own ones that are summed inside."""
        for vertex in (v for v in outer if v not in self.split):
            for other, _ in inner:
                if other not in self.split and self.place(other) < self.place(vertex):
                    raise NeedsDensity(vertex, other)

    def level(self, cut: int) -> int:
        """Where the held treatments begin that end the first `cut` own vertices."""
        start = cut
        while start and self.own[start - 1] in self.held:
            start -= 1
        return start + max(cut - start - 1, 0) // MOST_HELD * MOST_HELD

    def cut_after(self, variables: Collection[Variable]) -> int:
        return max((self.own.index(v) + 1 for v, _ in variables if v in self.own), default=0)

    def splits(self, variables: Collection[Variable]) -> dict[str, str]:
        on_axes = (pair for pair in variables if pair[0] in self.split or _is_natural(pair[0]))
        return {v: f"{vertex_of(v)}\0{use}" for v, use in on_axes}

    def require_single(self, flat: _Flat, top: bool) -> None:
        """An own vertex has one use, and a sum over it comes after what that sum depends on."""
        uses = [v for v, use in flat.mentioned() if use != _AS_SEEN and v in self.own]
        base = self.cut_after(flat.free())
        for vertex in (v for v in self.own if uses.count(v) > 1):
            raise NeedsDensity(vertex)
        for head in flat.heads:
            summed_once = head in flat.bound and flat.heads.count(head) == 1
            if head[0] in self.own and (not summed_once or head[0] in self.held):
                raise NeedsDensity(head[0])
            if head[0] in self.own[:base]:
                raise NeedsDensity(self.own[base - 1], head[0])
        for vertex in () if top else sorted(self.held.intersection(self.own[base:])):
            if self.own.index(vertex) < self.deepest(flat):
                raise NeedsDensity(vertex)  # its rule is not in this sum

    def cut_before(self, vertex: str) -> int:
        return sum(self.place(v) < self.place(vertex) for v in self.own)

    def deepest(self, flat: _Flat) -> int:
        cuts = [self.cut_before(v) for v, _ in flat.heads]
        return max([self.cut_after(flat.mentioned()), *cuts])

    def reduce(self, flat: _Flat, base: int, top: bool = False) -> Step:
        """Sum out the own vertices from the last, down to the first `base` of them."""
        self.require_single(flat, top)
        heads = {v: self.splits(args) for (v, _), args in flat.conditionals if v in self.own}
        waiting = list(self.leaves(flat))
        kept = set(self.splits(flat.free()).values()) | set(self.own[:base])
        level = max([self.level(base), *(at for at, _, _ in waiting)])
        while True:
            here = [(step, axes) for at, step, axes in waiting if at == level]
            waiting = [item for item in waiting if item[0] < level]
            needed = kept.union(
                *(axes for _, _, axes in waiting),
                *(heads.get(v, {}).values() for v in self.own[:level]),
            )
            axes = set().union(*(axes for _, axes in here))
            step: Step = Product(tuple(step for step, _ in here), tuple(sorted(axes - needed)))
            if level == self.level(base):
                return step
            floor = max([base, *(at for at, _, _ in waiting)])
            cut, split = self.block(level, floor, heads)
            at_own = tuple((v, axis) for v, axis in split if axis in axes)
            regression = Regression(step, self.inputs(cut, split), at_own, self.own[cut:level])
            fitted = any(isinstance(inner, Mean) for inner in steps(step))
            later = self.chain(level, split) if fitted else ()
            mean, own_axes = self.mean(regression, None, cut, split, later)
            level = self.level(cut)
            waiting.append((level, mean, (axes & needed) | own_axes))

    def leaves(self, flat: _Flat) -> Iterator[tuple[int, Step, set[str]]]:
        """Each factor that is no regression, with its level and its axes."""
        for kind, args in flat.knowns:
            cut = self.cut_after(args)
            held = self.own[self.level(cut) : cut]
            axes = self.splits(args) | {v: v for v, _ in args if v in held}
            name = ("" if kind in self.setting.shared else self.setting.whose, kind, args[-1][0])
            yield self.level(cut), Given(name, tuple(axes.items())), set(axes.values())
        for head, args in flat.conditionals:
            if axis := self.splits([head]).get(head[0]):
                cut, split = self.cut_before(head[0]), self.ordered(self.splits(args))
                nuisance = Classification(vertex_of(head[0]), self.inputs(cut, split))
                mean, own_axes = self.mean(nuisance, axis, cut, split, ())
                at_own = _is_natural(head[0]) and not own_axes and not self.split
                yield (
                    self.level(cut),
                    OwnLevel(nuisance, axis) if at_own else mean,
                    {*own_axes, axis},
                )
        for divisor in flat.divisors:
            cut = self.cut_after(divisor.free())
            held = self.own[self.level(cut) : cut]
            own_axes = {*self.splits(divisor.free()).values(), *held}
            yield self.level(cut), Reciprocal(self.reduce(divisor, cut)), own_axes

    def block(
        self, level: int, floor: int, heads: Mapping[str, Mapping[str, str]]
    ) -> tuple[int, Axes]:
        """The longest run of own vertices, ending at `level`, that one regression can sum out."""
        cut, split, alone = level, dict[str, str](), self.setting.alone
        while cut > floor and (vertex := self.own[cut - 1]) not in self.held:
            more = heads.get(vertex, {})
            agree = all(more.get(v, axis) == axis for v, axis in split.items())
            before = all(self.place(v) < self.place(vertex) for v in split)
            if cut < level and (not agree or not before or {vertex, self.own[cut]} & set(alone)):
                break
            cut, split = cut - 1, split | dict(more)
        return cut, self.ordered(split)

    def ordered(self, split: Mapping[str, str]) -> Axes:
        return tuple(sorted(split.items(), key=lambda pair: self.place(pair[0])))

    def inputs(self, cut: int, split: Axes) -> tuple[str, ...]:
        return tuple(sorted([*self.own[:cut], *(v for v, _ in split)], key=self.place))

    def chain(self, cut: int, split: Axes) -> tuple[Classification, ...]:
        return tuple(
            Classification(v, self.inputs(cut, split[:i])) for i, (v, _) in enumerate(split)
        )

    def mean(
        self,
        nuisance: Nuisance,
        axis: str | None,
        cut: int,
        split: Axes,
        later: tuple[Classification, ...],
    ) -> tuple[Mean, set[str]]:
        held = tuple(Classification(self.own[i], self.own[:i]) for i in range(self.level(cut), cut))
        axes = {*(c.vertex for c in held), *(name for _, name in split)}
        return Mean(nuisance, axis, held, split, self.chain(cut, split), later), axes
