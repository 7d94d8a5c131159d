"""The bootstrap particle filter with systematic resampling, for one point."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from imisjax.models.capabilities import Drawn, Filtered
from imisjax.models.observation.forecasts import seeds_of
from imisjax.models.observation.tables import Observations
from imisjax.models.priors.prior import Layout
from imisjax.models.state_space.timeline import Nodes, Steps
from imisjax.numerics import counts
from imisjax.numerics.keys import fused_key, split
from imisjax.solving.choosing import State, take
from imisjax.tracing.traced import Traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """Its functions take a key's data in place of a key."""

    layout: Layout
    initial_state: Traced
    step: Traced
    log_density: Traced
    steps: Steps
    nodes: Nodes
    observations: Observations
    by_row: dict[str, Any]
    """These two have a row for each node."""
    n_slots: int = field(metadata={"static": True})
    """For the values that incidence is counted from."""
    n_particles: int = field(metadata={"static": True})


def _seeds(seed: Array, *shape: int) -> Array:
    return split(seed, shape)


def systematic(weights: Float[Array, " n"], u: Array) -> Int[Array, " n"]:
    """The parent of each new particle. Each has its expected number of children, rounded."""
    n = len(weights)
    total = jnp.cumsum(weights)
    ends = jnp.floor(total * (n / total[-1]) + u).astype("int32")
    return jnp.cumsum(jnp.zeros(n, "int32").at[ends[:-1]].add(1, mode="drop"))


def _run(s: System, values: Array, seed: Array, keeps_paths: bool) -> tuple[Filtered, Any]:
    p = s.layout.unpack(values)
    n = s.n_particles
    of_steps, of_nodes = _seeds(seed, 2)
    step_seeds = _seeds(of_steps, len(s.steps.time))
    node_seeds = take(_seeds(of_nodes, len(s.nodes.time), 2), s.nodes.stream)

    # A cipher's streams are independent even if their keys are consecutive.
    particles = jnp.arange(n, dtype="uint32")[:, None] * jnp.array([1, 0], "uint32")

    def start(seed: Array, inputs: Any) -> tuple[State, State]:
        y = jax.vmap(s.initial_state, (0, None))(_seeds(seed, n), p | inputs)
        return y, {k: jnp.stack([y[k]] * s.n_slots, 1) for k in s.nodes.opens}

    def step(i: Array, y: State) -> State:
        t, dt, inputs = jax.tree.map(lambda column: take(column, i), s.steps)
        seeds = take(step_seeds, i) + particles
        return jax.vmap(s.step, (0, None, 0, None, None))(seeds, t, y, p | inputs, dt)

    def node(carry: tuple[State, State], given: Any) -> tuple[tuple[State, State], Any]:
        at, observations, by_row, seeds = given
        y, before = jax.lax.cond(at.begins, lambda: start(seeds[0], at.first_inputs), lambda: carry)
        y = jax.lax.fori_loop(at.first_step, at.last_step, step, y)
        seen = y | {k: y[k] - then[:, at.counts_from[k]] for k, then in before.items()}
        before = {k: _kept(then, y[k], at.opens[k]) for k, then in before.items()}

        def weigh() -> tuple[Any, ...]:
            own = p | at.inputs | by_row
            terms = jax.vmap(s.log_density, (None, 0, None, None))(at.time, seen, own, observations)
            logs = sum(term.reshape(n, -1).sum(1) for term in terms.values())
            lost = jnp.isnan(logs).mean(dtype=float)
            logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
            top = logs.max()
            weights = jnp.where(top > -jnp.inf, jnp.exp(logs - top), 1)
            survivors = jnp.where(top > -jnp.inf, weights.sum() ** 2 / (weights**2).sum(), 0)
            term = jnp.where(lost < 1, top + jnp.log(weights.mean()), jnp.nan)
            return Filtered(term, survivors, lost), systematic(
                weights, counts.uniform(fused_key(seeds[1]))
            )

        def pass_by() -> tuple[Any, ...]:
            return Filtered(*jnp.array([0.0, n, 0.0])), jnp.arange(n, dtype="int32")

        is_observed = jnp.stack([mask.any() for mask in observations.seen.values()]).any()
        found, parents = jax.lax.cond(is_observed, weigh, pass_by)
        carry = jax.tree.map(lambda part: take(part, parents), (y, before))
        return carry, (found, (y, parents) if keeps_paths else None)

    shapes = jax.eval_shape(start, seed, jax.tree.map(lambda c: c[0], s.nodes.first_inputs))
    empty = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    return jax.lax.scan(node, empty, (s.nodes, s.observations, s.by_row, node_seeds))[1]


def _kept(slots: Array, state: Array, slot: Array) -> Array:
    """With `state` in one of the `slots`, or in none."""
    is_chosen = jnp.arange(slots.shape[1]) == slot
    return jnp.where(is_chosen.reshape(-1, *[1] * (state.ndim - 1)), state[:, None], slots)


def likelihood(s: System, values: Array, seed: Array) -> tuple[Array, bool]:
    terms = _run(s, values, seed, False)[0].log_likelihood
    return jnp.where((terms == -jnp.inf).any(), -jnp.inf, terms.sum()), False


def by_row(shared: tuple[System, Any], values: Array, seed: Array) -> tuple[Filtered, bool]:
    return Filtered(
        *(take(part, shared[1]) for part in _run(shared[0], values, seed, False)[0])
    ), False


class Wanted(NamedTuple):
    """The rows of a prediction."""

    node: Any
    previous: dict[str, Any]
    """For each state whose incidence is seen, the node at which the row's interval begins."""
    by_row: dict[str, Any]
    stream: Any


def forecast(shared: tuple[System, Traced, Wanted], values: Array, seed: Array) -> tuple[Any, bool]:
    """One particle's ancestry, which is a draw of the hidden path given all the data."""
    s, draw, wanted = shared
    of_filter, of_choice, of_noise = _seeds(seed, 3)
    found, (states, parents) = _run(s, values, of_filter, True)

    def back(index: Array, given: Any) -> tuple[Array, State]:
        y, parents, begins, fresh = given
        index = take(parents, index)
        return jnp.where(begins, fresh, index), {
            name: take(part, index) for name, part in y.items()
        }

    fresh = (counts.uniform(fused_key(of_choice), (len(parents),)) * s.n_particles).astype("int32")
    path = jax.lax.scan(back, fresh[0], (states, parents, s.nodes.begins, fresh), reverse=True)[1]
    is_possible = jnp.isfinite(found.log_likelihood).all()

    def one(row: Wanted, seed: Array) -> Drawn:
        t, y, inputs = jax.tree.map(
            lambda c: take(c, row.node), (s.nodes.time, path, s.nodes.inputs)
        )
        y |= {name: y[name] - take(path[name], node) for name, node in row.previous.items()}
        drawn = draw(t, y, s.layout.unpack(values) | inputs | row.by_row, seed)
        return drawn._replace(
            states={k: jnp.where(is_possible, v, jnp.nan) for k, v in drawn.states.items()}
        )

    return jax.vmap(one)(wanted, seeds_of(of_noise, wanted.stream)), False
