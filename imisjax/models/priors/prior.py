"""The prior, and the map between the user's parameters and the sampler's vectors.

Two flat vectors stand for a point. `values` holds the parameters on the user's scale, in the
prior's order. `x` holds them unconstrained, with the integers first and left as they are.
"""

import copy
import math
import numbers
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from types import FunctionType, MethodType
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from imisjax.models.priors.centring import Centring
from imisjax.models.priors.charts import Chart, Integers, Placed, chart_for, core_of
from imisjax.models.priors.families import Ordered, with_exact_tails
from imisjax.models.priors.from_scipy import from_scipy, is_scipys
from imisjax.models.priors.grouping import alike
from imisjax.models.priors.native_map import NativeMap
from imisjax.solving.native.graph import Unsupported
from imisjax.tracing.traced import (
    KEY_DATA,
    Traced,
    array_shape,
    as_key,
    call_user,
    trace,
    trace_for_later,
    trace_when_needed,
)

Point = dict[str, Any]
_BLOCK = 64


class Visit(Protocol):
    def __call__(self, name: str, chart: Chart, row: int | None = None) -> Array:
        """Chooses a parameter's value; or one `row` of it, for one that is built in steps."""


class Parameter(NamedTuple):
    name: str
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    integer: bool
    flat: bool = False
    bounded: bool = False
    logarithmic: bool = False
    """These three are as in `Chart`."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    parameters: tuple[Parameter, ...]

    @cached_property
    def value_slices(self) -> dict[str, slice]:
        return _slices({p.name: p.shape for p in self.parameters})

    @cached_property
    def free_slices(self) -> dict[str, slice]:
        integers_first = sorted(self.parameters, key=lambda p: not p.integer)
        return _slices({p.name: p.free_shape for p in integers_first})

    @cached_property
    def n_values(self) -> int:
        return sum(math.prod(p.shape) for p in self.parameters)

    @cached_property
    def dimension(self) -> int:
        return sum(math.prod(p.free_shape) for p in self.parameters)

    @property
    def n_integers(self) -> int:
        return sum(math.prod(p.shape) for p in self.parameters if p.integer)

    @property
    def free_labels(self) -> list[str]:
        """A name for each coordinate of `x`."""
        shapes = {p.name: p.free_shape for p in self.parameters}
        return [
            f"{name}[{', '.join(map(str, index))}]" if index else name
            for name in self.free_slices
            for index in np.ndindex(shapes[name])
        ]

    def marked(self, flag: str) -> np.ndarray:
        """Which coordinates of `x` belong to parameters with this flag."""
        marks = np.zeros(self.dimension, bool)
        for p in self.parameters:
            marks[self.free_slices[p.name]] = getattr(p, flag)
        return marks

    @property
    def shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        return {
            p.name: array_shape(*p.shape, dtype=int if p.integer else float)
            for p in self.parameters
        }

    def unpack(self, values: Any) -> Point:
        """Name the parts of `values`, a JAX or NumPy array with any leading axes."""
        point = {}
        for p in self.parameters:
            part = values[..., self.value_slices[p.name]].reshape(values.shape[:-1] + p.shape)
            point[p.name] = part.astype(int) if p.integer else part
        return point

    def one(self, values: np.ndarray) -> Point:
        """One point, with its scalars as Python's own."""
        return {k: v.copy() if v.ndim else v.item() for k, v in self.unpack(values).items()}

    def pack(self, points: Mapping[str, Any]) -> Float[np.ndarray, "n values"]:
        """The inverse of `unpack`, for a batch of points that a user supplied."""
        columns: list[np.ndarray] = []
        for p in self.parameters:
            if p.name not in points:
                names = ", ".join(q.name for q in self.parameters)
                raise ValueError(f'No value was given for "{p.name}". Give all of: {names}.')
            part = np.asarray(points[p.name], float)
            if (
                not part.ndim
                or part.shape[1:] != p.shape
                or columns
                and len(part) != len(columns[0])
            ):
                wanted = ", ".join(["n", *map(str, p.shape)])
                raise ValueError(
                    f'"{p.name}" has shape {part.shape}. Give it shape ({wanted}), where n is '
                    "the number of points and the same for every parameter."
                )
            if p.integer and (part != np.round(part)).any():
                raise ValueError(f'"{p.name}" is an integer parameter. Give it whole numbers.')
            columns.append(part.reshape(len(part), math.prod(p.shape)))
        return np.hstack(columns)


class Prior:
    """A joint prior, defined by `walk(visit)`, which visits each parameter in turn.

    A later parameter's distribution, and its support, may depend on the earlier values.
    Independent `distributions` need no walk. Scalars of one family are then visited together, as
    one array under the name of the first, so that a program does not grow with their number.

    Attributes:
        fixed: The parameters that were given as numbers. The model's functions find them in `p`.
        distributions: By name, if the parameters are independent.
        firmness: In each coordinate, its curvature as a multiple of what its spread implies.
        starts: Where an optimiser's starts are drawn, if not from this prior.
        centrings: What its coordinates have been `recentred` by.
    """

    firmness: Any = 1.0
    starts: "Prior | None" = None
    centrings: tuple[Centring, ...] = ()

    def __init__(
        self,
        walk: Callable[[Visit], Any] | None,
        fixed: Point | None = None,
        distributions: dict[str, dist.Distribution] | None = None,
    ) -> None:
        self._steps = walk
        self.fixed = fixed or {}
        self.distributions = distributions or {}
        self._groups = alike(self.distributions)
        self.families: dict[str, type] = {}
        self.layout = self._survey()
        self.constrain: Traced = trace(self._constrain, array_shape(self.layout.dimension))
        """x -> (values, log density of x, log Jacobian of the map)."""
        # A walk runs the user's code, which may change later. Distributions are copies.
        traced = trace_when_needed if walk is None else trace_for_later
        self._traces = {
            "draw": traced(self._draw, KEY_DATA),
            "unconstrain": traced(self._unconstrain, array_shape(self.layout.n_values)),
            "terms": traced(self._terms, array_shape(self.layout.dimension)),
            "redraw": traced(self._redraw, array_shape(self.layout.n_values), KEY_DATA),
        }

    @classmethod
    def of(cls, given: "Mapping[str, Any] | Prior") -> "Prior":
        if isinstance(given, Prior):
            return given
        if not isinstance(given, Mapping) or not given:
            raise TypeError(
                "prior must map at least one name to a NumPyro distribution, such as "
                '{"rate": dist.LogNormal(0, 1)}.'
            )
        parts = {name: _as_prior(name, part) for name, part in given.items()}
        free = {name: d for name, d in parts.items() if isinstance(d, dist.Distribution)}
        fixed = {k: value for k, value in parts.items() if k not in free and not callable(value)}
        if len(free) + len(fixed) < len(parts):
            return cls(partial(_in_turn, parts, fixed), fixed)
        if not free:
            raise ValueError(
                f'Every parameter is fixed: "{next(iter(fixed))}" is a number, and not a NumPyro '
                "distribution. Give at least one of them a distribution."
            )
        return cls(None, fixed, distributions=free)

    def __getitem__(self, name: str) -> dist.Distribution:
        return self.distributions[name]

    def for_optimising(
        self, counts: bool, pull: float, wall: float, starts: "Prior | None" = None
    ) -> "Prior":
        """With the same support and coordinates, and in place of its density the sum of these:

        Args:
            counts: The log density on the user's scale, for a posterior's mode.
            pull: Times the log density of the coordinates, which keeps a search off plateaus.
            wall: Times a barrier at the ends of each interval, which are infinitely far away.
        """
        twin = copy.copy(self)
        bounded = self.layout.marked("bounded")
        weights = np.array([counts + pull, -float(counts)])
        barrier = wall / 2 * bounded

        def constrain(x: Array) -> tuple[Array, Array, Array]:
            values, density, jacobian = self.constrain(x)
            own = (jnp.stack([density, jacobian]) * weights).sum() - (barrier * x * x).sum()
            return values, own, jacobian

        vars(twin).pop("native", None)
        twin.constrain = trace(constrain, array_shape(len(bounded)))
        twin.starts = starts
        twin.firmness = counts * ~self.layout.marked("flat") + pull + wall * bounded
        return twin

    def recentred(self, centring: Centring) -> "Prior":
        """The same prior, in other coordinates."""
        members = centring.members
        is_spread = np.arange(self.layout.dimension) == centring.spread

        def log_factors(x: Array) -> Array:
            if centring.value is None:
                return centring.log_factors(x[centring.spread], jnp)
            values = self.constrain(jnp.where(is_spread, x, centring.elsewhere))[0]
            return centring.log_factors(jnp.log(values[centring.value]), jnp)

        def inward(x: Array) -> Array:
            distances = (x[members] - centring.locations(x)) * jnp.exp(log_factors(x))
            return jnp.where(is_spread, centring.drawn_in(x), x.at[members].set(distances))

        def outward(x: Array) -> tuple[Array, Array]:
            """With its log Jacobian."""
            spread, log_slope = centring.drawn_out(x[centring.spread])
            x = jnp.where(is_spread, spread, x)
            own = centring.locations(x) + x[members] * jnp.exp(-log_factors(x))
            return x.at[members].set(own), log_slope - log_factors(x).sum()

        def constrain(x: Array) -> tuple[Array, Array, Array]:
            plain, log_jacobian = outward(x)
            values, density, jacobian = self.constrain(plain)
            return values, density + log_jacobian, jacobian + log_jacobian

        x = array_shape(self.layout.dimension)
        values = array_shape(self.layout.n_values)
        twin = copy.copy(self)
        vars(twin).pop("native", None)
        twin.centrings = (*self.centrings, centring)
        twin.constrain = trace(constrain, x)
        twin._traces = self._traces | {
            "draw": trace_when_needed(lambda key: inward(self.draw(key)), KEY_DATA),
            "unconstrain": trace_when_needed(lambda own: inward(self.unconstrain(own)), values),
            "terms": trace_when_needed(lambda x: self.terms(outward(x)[0]), x),
        }
        return twin

    @property
    def is_dependent(self) -> bool:
        """Whether one coordinate's density may depend on another."""
        is_joint = any(d.event_shape for d in self.distributions.values())
        return bool(is_joint or self.centrings or not self.distributions)

    def walk(self, visit: Visit) -> None:
        if self._steps:
            self._steps(visit)
        for name, group in self._groups.items():
            visit(name, chart_for(name, group.joint))

    def _places(self, name: str, slices: dict[str, slice]) -> Any:
        """Where in a flat vector the parameter lies, or the group that it leads."""
        members = self._groups[name].names if name in self._groups else [name]
        return slices[name] if len(members) == 1 else np.array([slices[k].start for k in members])

    def _flat(self, parts: dict[str, list[Array]], slices: dict[str, slice]) -> Array:
        """One vector from what was visited."""
        index = np.arange(max(place.stop for place in slices.values()))
        order = np.concatenate([index[self._places(name, slices)] for name in parts])
        flat = jnp.concatenate([jnp.ravel(v).astype(float) for own in parts.values() for v in own])
        return flat if (order == index).all() else _picked(flat, np.argsort(order))

    def _part(self, name: str, flat: Array, free: bool) -> Array:
        places = self._places(name, self.layout.free_slices if free else self.layout.value_slices)
        if not isinstance(places, slice):
            return _picked(flat, places)
        own = next(p for p in self.layout.parameters if p.name == name)
        part = flat[places].reshape(own.free_shape if free else own.shape)
        return part.astype(int) if own.integer and not free else part

    @cached_property
    def native(self) -> NativeMap | None:
        """`constrain` as native code, if it can be lowered."""
        if not jax.config.values["jax_enable_x64"]:
            return None
        try:
            return NativeMap(self.constrain, self.layout.dimension)
        except Unsupported:
            return None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "native"}

    @property
    def draw(self) -> Traced:
        """key data -> x."""
        return self._traces["draw"]()

    @property
    def unconstrain(self) -> Traced:
        """values -> x."""
        return self._traces["unconstrain"]()

    @property
    def terms(self) -> Traced:
        """x -> each parameter's log density on the user's scale, given those before it."""
        return self._traces["terms"]()

    @property
    def redraw(self) -> Traced:
        """values, key data -> a fresh draw of each array, given the values before it."""
        return self._traces["redraw"]()

    def some_values(self, n: int = 64, rng: Any = 0) -> Float[np.ndarray, "n values"]:
        """Draws on the user's scale: by default a fixed few, on which to try a model."""
        seeds = np.random.default_rng(rng).integers(2**32, size=(n, 2), dtype=np.uint32)
        blocks = np.resize(seeds, (-(-n // _BLOCK), _BLOCK, 2))
        return np.concatenate([_values_drawn(self.draw, self.constrain, own) for own in blocks])[:n]

    def _unconstrain(self, values: Array) -> Array:
        return self._free(
            lambda name, chart, row: chart.locate(self._part(name, values, False)[_at(row)])
        )

    def _redraw(self, values: Array, key_data: Array) -> Point:
        found: Point = {}

        def visit(name: str, chart: Chart, row: int | None = None) -> Array:
            if self.layout.shapes[name].shape and row is None:
                found[name] = chart.d.sample(jax.random.fold_in(as_key(key_data), len(found)))
            return self._part(name, values, False)[_at(row)]

        self.walk(visit)
        return found

    def _terms(self, x: Array) -> dict[str, Array]:
        if len(self._groups) < len(self.distributions):
            charts = {k: chart_for(k, d) for k, d in self.distributions.items()}
            each = {
                k: chart.place(x[self.layout.free_slices[k]].reshape(chart.free_shape))
                for k, chart in charts.items()
            }
            return {k: own.log_density - own.log_jacobian for k, own in each.items()}
        placed = self._place(x).items()
        return {k: sum(p.log_density - p.log_jacobian for p in v.values()) for k, v in placed}  # type: ignore[misc]

    def _survey(self) -> Layout:
        found: dict[str, Parameter] = {}

        def visit(name: str, chart: Chart, row: int | None = None) -> Array:
            earlier = found[name].shape[:1] if name in found else ()
            rows = () if row is None else max((row + 1,), earlier)
            shapes = (*rows, *chart.d.shape()), (*rows, *chart.free_shape)
            flags = isinstance(chart, Integers), chart.flat, chart.bounded, chart.logarithmic
            found[name] = Parameter(name, *shapes, *flags)
            self.families[name] = type(core_of(chart.d))
            return chart.place(jnp.zeros(chart.free_shape)).value

        jax.eval_shape(lambda: self.walk(visit))
        if not found:
            raise ValueError("The model has no unobserved sample site, so there is nothing to fit.")
        for leader, group in self._groups.items():
            if len(group.names) > 1:
                flags = found[leader][3:]
                found |= {name: Parameter(name, (), (), *flags) for name in group.names}
        return Layout(tuple(found[name] for name in self.distributions or found))

    def _place(self, x: Array) -> dict[str, dict[int | None, Placed]]:
        placed: dict[str, dict[int | None, Placed]] = defaultdict(dict)

        def visit(name: str, chart: Chart, row: int | None = None) -> Array:
            placed[name][row] = chart.place(self._part(name, x, True)[_at(row)])
            return placed[name][row].value

        self.walk(visit)
        return placed

    def _constrain(self, x: Array) -> tuple[Array, Array, Array]:
        placed = {name: _in_order(rows) for name, rows in self._place(x).items()}
        _, densities, jacobians = zip(
            *(part for own in placed.values() for part in own), strict=True
        )
        values = {name: [part.value for part in own] for name, own in placed.items()}
        flat = self._flat(values, self.layout.value_slices)
        return flat, sum(densities, jnp.zeros(())), sum(jacobians, jnp.zeros(()))

    def _draw(self, key_data: Array) -> Array:
        keys = iter(jax.random.split(as_key(key_data), self.layout.n_values))
        return self._free(lambda name, chart, row: chart.draw(next(keys)))

    def _free(self, choose: Callable[[str, Chart, int | None], Array]) -> Array:
        free: dict[str, dict[int | None, Array]] = defaultdict(dict)

        def visit(name: str, chart: Chart, row: int | None = None) -> Array:
            free[name][row] = choose(name, chart, row)
            # With independent parameters, no later one reads this value.
            return free[name][row] if self.distributions else chart.place(free[name][row]).value

        self.walk(visit)
        return self._flat({k: _in_order(rows) for k, rows in free.items()}, self.layout.free_slices)


def _picked(flat: Array, places: np.ndarray) -> Array:
    if (np.diff(places) == 1).all():
        return flat[places[0] : places[-1] + 1]
    return flat.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _at(row: int | None) -> Any:
    return ... if row is None else row


def _in_order(rows: dict[int | None, Any]) -> list[Any]:
    return [rows[row] for row in sorted(rows, key=lambda row: row or 0)]


@partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
def _values_drawn(draw: Traced, constrain: Traced, seeds: Any) -> Any:
    return jax.lax.map(lambda seed: constrain(draw(seed))[0], seeds)


def _in_turn(parts: Point, fixed: Point, visit: Visit) -> None:
    """Each function is given the parameters that are named before it."""
    p = dict(fixed)
    for name, part in parts.items():
        if name in fixed:
            continue
        if not isinstance(part, dist.Distribution):
            part = call_user(f'prior["{name}"]', part, dict(p))
            if not isinstance(part, dist.Distribution):
                raise TypeError(
                    f'The prior of "{name}" returns a {type(part).__name__}. Return a NumPyro '
                    "distribution. To compute a value, use derived= or the model's functions."
                )
            part = with_exact_tails(part)
        p[name] = visit(name, chart_for(name, part))


def _as_prior(name: str, given: Any) -> Any:
    """One of NumPyro's distributions, a function that gives one, or a fixed value."""
    if not isinstance(name, str):
        raise TypeError(f"The prior has the key {name!r}. Name parameters with strings.")
    if isinstance(given, Ordered):
        return Ordered(_as_prior(name, given.each), given.n)
    if isinstance(given, dist.Distribution):
        return with_exact_tails(copy.deepcopy(given))
    if is_scipys(given):
        return from_scipy(name, given)
    if isinstance(given, FunctionType | MethodType | partial):
        return given
    # A pair is more likely to be meant as bounds than as a fixed vector.
    if isinstance(given, numbers.Real | np.ndarray | jax.Array):
        value = np.array(given)
        if not np.isnan(value).any():
            return value if value.ndim else value.item()
    raise TypeError(
        f'The prior of "{name}" is {given!r}, which is not a NumPyro distribution. Use one such '
        "as dist.Normal(0, 1), one of scipy.stats, or a number or array to fix it."
    )


def _slices(shapes: dict[str, tuple[int, ...]]) -> dict[str, slice]:
    slices = {}
    start = 0
    for name, shape in shapes.items():
        slices[name] = slice(start, start + math.prod(shape))
        start = slices[name].stop
    return slices
