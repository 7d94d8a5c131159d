"""Where searches begin."""

import numpy as np
from scipy.special import ndtr, ndtri

from imisjax.evaluation.filtering import row_by_row
from imisjax.evaluation.likelihood import Status
from imisjax.evaluation.target import Assessment, Points, Target
from imisjax.numerics.keys import new_seeds

SURVEY = 1024
"""Prior draws to pick starts from."""
_MOST_BATCHES = 32
_GROUP = 6
_WITHIN_WALLS = 0.2
"""The power of a stretch for a bounded parameter, which a full one would press against a wall."""


def survey_prior(
    target: Target, rng: np.random.Generator, n: int, n_finite: int = 1
) -> tuple[Points, Assessment]:
    """Evaluate `n` prior draws, and more batches until `n_finite` have a finite likelihood."""
    batches = []
    for _ in range(max(_MOST_BATCHES * 1000 // n, 2)):
        x = target.draw_prior(rng, n)
        assessed = target.assess(x, new_seeds(rng, n))
        kept = assessed.status != Status.OVER_BUDGET
        batches.append([part[kept] for part in (x, *assessed)])
        n_finite -= np.isfinite(assessed.log_posterior).sum()
        broken = np.isin(assessed.status, (Status.FAILED, Status.OUT_OF_STEPS)).all()
        if n_finite <= 0 or not kept.all() or (broken and len(batches) * n >= 4000):
            break
    x, *columns = (np.concatenate(parts) for parts in zip(*batches, strict=True))
    return x, Assessment(*columns)


def nothing_finite(target: Target, x: Points, status: np.ndarray) -> ValueError:
    if not len(x):
        return ValueError(
            "The limit leaves no room for a search. Raise max_evaluations or max_seconds."
        )
    commonest = np.bincount(status).argmax()
    if target.likelihood.first_traceback is not None:
        cause = f"The function raised:\n{target.likelihood.first_traceback}"
    elif (of := target.model.particle_filter) is not None:
        n = target.model.settings()["n_particles"]
        survivors = row_by_row(target.model, n, target.constrain(x[:16]).values).survivors
        row = of.describe(int((survivors < 1).sum(0).argmax()))
        cause = (
            f"The particle filter collapses at {row}: every particle makes it impossible, or gives "
            "NaN. Check that row, and let observe() give every possible reading some probability."
        )
    elif commonest == Status.OUT_OF_STEPS:
        cause = f"The solver ran out of steps. {OUT_OF_STEPS_ADVICE}"
    elif commonest == Status.OUTSIDE_PRIOR:
        cause = "The prior's own density is not finite there: check its arguments."
    elif commonest == Status.FAILED:
        cause = (
            "It is NaN there. The likely cause is a log, root or noise scale of a negative "
            "number, NaN in the data, or a solution that blows up: check the model at that point."
        )
    else:
        cause = (
            "It is -inf there. The likely cause is data outside the observation model's support"
            + (", such as a count at t0 where the state is 0" * bool(target.model.time_courses))
            + ", or a prior that rules out the truth."
        )
    if target.budget.refused:
        cause += " The run also met its limit: raise max_evaluations or max_seconds."
    example = target.describe(x[(status == commonest).argmax()])
    return ValueError(
        f"None of {len(x):,} prior draws has a finite log likelihood; one is {example}. {cause}"
    )


OUT_OF_STEPS_ADVICE = (
    "Raise max_steps. If you named an explicit solver and the system is stiff, leave solver= out. "
    "If a steady state is sought, check that every state has one."
)


def scatter(
    target: Target, rng: np.random.Generator, n: int, peaks: Points
) -> tuple[Points, np.ndarray]:
    """Up to `n` starts: from the prior, from beyond it, across scales, and from known `peaks`.

    Every other start is the likeliest of a few, and the rest are taken as they come, since a
    high start tends to lead to a mode that is already known. Also returns which are plain
    draws from the prior.
    """
    kinds = [_as_drawn, _widened, _rescaled, _widened, *([_hopped, _nudged] * bool(len(peaks)))]
    x = target.draw_prior(rng, n * _GROUP).reshape(n, _GROUP, -1)
    for i, kind in enumerate(kinds):
        x[i :: len(kinds)] = kind(target, rng, x[i :: len(kinds)], peaks)
    x[..., : target.n_integers] = np.round(x[..., : target.n_integers])

    choosy = np.arange(n) // len(kinds) % 2 == 0
    scores = np.full((n, _GROUP), -np.inf)
    scores[:, 0] = target.assess(x[:, 0]).log_likelihood
    more = choosy | (scores[:, 0] == -np.inf)
    rest = x[more, 1:].reshape(-1, target.dimension)
    scores[more, 1:] = target.assess(rest).log_likelihood.reshape(-1, _GROUP - 1)
    plain = ~more & (np.arange(n) % len(kinds) == 0)
    usable = scores.max(1) > -np.inf
    return x[np.arange(n), scores.argmax(1)][usable], plain[usable]


def spread_out(target: Target, x: Points, score: np.ndarray, n: int) -> Points:
    """The `n` best points, each shutting out its nearest neighbours among the better half."""
    pool = np.argsort(-score, kind="stable")[: np.isfinite(score).sum()]
    pool = pool[: max(n, len(x) // 2)]
    n_excluded = max(1, len(pool) // (2 * n))
    chosen = list[int]()
    while len(pool) and len(chosen) < n:
        chosen.append(pool[0])
        distance = (((x[pool] - x[pool[0]]) / target.scale) ** 2).sum(1)
        pool = np.delete(pool, np.argsort(distance, kind="stable")[:n_excluded])
    return x[chosen]


def _as_drawn(target: Target, rng: np.random.Generator, x: np.ndarray, _: Points) -> np.ndarray:
    return x


def _widened(target: Target, rng: np.random.Generator, x: np.ndarray, _: Points) -> np.ndarray:
    """Stretched about the prior's centre by up to 16, in all coordinates or in some."""
    stretch = 16 ** rng.uniform(0.2, 1, (len(x), 1, 1))
    stretch = np.where(target.layout.marked("bounded"), stretch**_WITHIN_WALLS, stretch)
    return np.where(_some(rng, x), target.centre + (x - target.centre) * stretch, x)


def _rescaled(target: Target, rng: np.random.Generator, x: np.ndarray, _: Points) -> np.ndarray:
    """Some parameters moved by orders of magnitude, mostly downward, as a vague prior needs."""
    factor = np.where(_some(rng, x), 10 ** rng.uniform(-4, 1, x.shape), 1)
    moved = np.where(target.coordinates.logarithmic, x + np.log(factor), x * factor)
    moved = np.where(target.layout.marked("bounded"), ndtri(ndtr(x) * np.minimum(factor, 1)), moved)
    return np.where(target.layout.marked("logarithmic"), x, moved)  # Those span the scales already.


def _hopped(target: Target, rng: np.random.Generator, x: np.ndarray, peaks: Points) -> np.ndarray:
    """A known peak with some coordinates redrawn, mirrored, swapped or taken from another peak."""
    base, other = peaks[rng.integers(len(peaks), size=(2, len(x), 1))]
    swapped = rng.permuted(base, axis=-1)
    options = np.stack(np.broadcast_arrays(x, x, 2 * target.centre - base, swapped, other))
    donor = options[rng.integers(len(options), size=len(x)), np.arange(len(x))]
    return np.where(_some(rng, x), donor, base)


def _nudged(target: Target, rng: np.random.Generator, x: np.ndarray, peaks: Points) -> np.ndarray:
    """A known peak, moved by a part of the prior's spread: better optima lie near good ones."""
    base = peaks[rng.integers(len(peaks), size=(len(x), 1))]
    return base + rng.uniform(0.2, 0.8, (len(x), 1, 1)) * (x - target.centre)


def _some(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """For each point, a random set of coordinates: at least one, and often all."""
    uniform = rng.random(x.shape)
    return uniform <= np.maximum(
        1.3 * rng.random((*x.shape[:-1], 1)), uniform.min(-1, keepdims=True)
    )
