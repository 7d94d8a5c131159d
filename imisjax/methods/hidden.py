"""What Auto does otherwise for a model whose hidden parts are integrated out by random draws.

The search runs on a cheap stand-in. The estimate is then focused on where the posterior seems to
be, and again as the pilots show more of it. Every focus is unbiased, so they may be mixed.
"""

from dataclasses import replace

import numpy as np

from imisjax.evaluation import filtering
from imisjax.evaluation.budget import Budget
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Points, Target
from imisjax.methods.auto_state import AutoState, Stage
from imisjax.methods.base import DONE, Context
from imisjax.numerics.weights import resample
from imisjax.sampling.fitting import flattened
from imisjax.sampling.proposal import Archive

_TYPICAL = 32
_PRIOR_DRAWS = 16
_PILOTS_BEFORE_GIVING_UP = 3
_MOVED = 0.7
"""Standard deviations in a mean, or the log of a ratio of them, that call for a new focus."""


def for_a_search(target: Target) -> Target:
    if not target.model.particle_filter:
        return target
    rough = target.once("rough", lambda: Target(filtering.for_a_search(target.model)))
    return replace(rough, budget=target.budget)


def first_focus(context: Context, state: AutoState) -> AutoState:
    """On the search's peaks. The stand-in's values never get a weight."""
    assert state.proposal is not None
    mixture = replace(state.proposal.mixture, tail=0.0)
    rng = context.rng
    focus = rng.permutation(mixture.sample(rng, rng.multinomial(_TYPICAL, mixture.shares)))
    target = context.target.focused(focus)
    if is_late := target.budget.left() < _PRIOR_DRAWS + _TYPICAL:  # The run needs some result.
        target = replace(target, budget=Budget())
    draws = Particles.evaluate(target, target.draw_prior(rng, _PRIOR_DRAWS), rng)
    draws = replace(draws, log_cover=np.log(max(len(draws), 1)) + draws.log_prior)
    archive = Archive.of_prior(draws)
    if is_late:
        archive = archive.add(state.proposal, state.proposal.draw(target, _TYPICAL, rng))
    return replace(state, focus=focus, archive=archive, prior_draws=draws)


def refocused(context: Context, state: AutoState) -> AutoState:
    """After a pilot. A run whose estimate cannot be made usable ends here."""
    particles = state.archive.particles
    is_hopeless = context.target.likelihood.is_hopeless
    if state.focus is None or not np.isfinite(particles.log_weights).any():
        return state
    ess = min(_TYPICAL, np.isfinite(particles.log_weights).sum() / 2)
    log_weights = flattened(particles.log_weights, ess)[0]
    sample = particles.x[resample(log_weights, 16 * _TYPICAL, context.rng)]
    if is_hopeless and state.adaptations >= _PILOTS_BEFORE_GIVING_UP:
        return replace(state, final=None).then(DONE, "the likelihood is too noisy")
    is_first = state.adaptations == 1
    if state.stage != Stage.TEMPER and (is_hopeless or is_first or _has_moved(state.focus, sample)):
        return replace(state, focus=context.rng.permutation(sample)[:_TYPICAL])
    return state


def _has_moved(focus: Points, sample: Points) -> bool:
    spread = sample.std(0) + 1e-300
    shift = (focus.mean(0) - sample.mean(0)) / spread
    growth = np.log(focus.std(0) / spread + 1e-300)
    return bool(max(abs(shift).max(), abs(growth).max()) > _MOVED)
