"""The verdict on islands, and what each is told to do next."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import imisjax as imis
from benchmarks import limits
from imisjax.evaluation.particles import Particles
from imisjax.evaluation.target import Target
from imisjax.methods.advancing import _caught_up, advance
from imisjax.methods.island import Charter, Island, Orders, Plan, Trace
from imisjax.methods.islands import has_stalled
from imisjax.methods.policy import direct
from imisjax.methods.verdict import Verdict
from imisjax.sampling import spreading
from imisjax.sampling.ladder import Ladder
from imisjax.sampling.reference import Reference
from imisjax.sampling.tempering import Pool, Round
from imisjax.search.modes import Search
from imisjax.search.optima import Optima
from imisjax.search.peaks import Peaks
from imisjax.tuning import Tuning
from tests import known

CHARTER = Charter(n_chains=50, wanted=1000)


def island(
    seed,
    log_evidence=0.0,
    shift=0.0,
    share=0.5,
    stuck=False,
    rise=0.0,
    burn_in=0.0,
    top=0.0,
):
    """Chains of independent draws from two modes in the first coordinate."""
    rng, x = np.random.default_rng(seed), np.array([[-5.0, 0], [5, 0]])
    peaks = Peaks(x, np.zeros(2), np.arange(2), np.tile(np.eye(2), (2, 1, 1)), *np.ones((3, 2)))

    def one_round():
        draws = x[(rng.random((40, 50)) < share) * 1] + rng.normal([0, shift], size=(40, 50, 2))
        draws[..., 1] += stuck * np.linspace(-1, 1, 50)
        return Round(draws, draws[..., 0], rng.normal(log_evidence, 0.1, 50), 0.0, 1.0, None)

    rounds, work = tuple(one_round() for _ in range(4)), np.array([2.0, 3, 4, 6])
    shifts = rise * np.log2(work / 4)
    past = [
        Trace(at, own.log_evidences + by) for at, own, by in zip(work, rounds, shifts, strict=True)
    ]
    past = Trace(1.6, rng.normal(burn_in, 5, 50)), *past
    peaks = replace(peaks, height=peaks.height + top)
    return Island(Search(peaks, None, None), rounds=rounds, past=past, n_settled=10)


@pytest.mark.parametrize(
    ("other", "both", "fault"),
    [
        ({}, {}, None),
        ({"log_evidence": -0.15}, {}, "put the log evidence at"),
        ({}, {"rise": 0.15}, "still moves by +0.1"),
        ({}, {"burn_in": 3.0}, None),
        ({}, {"top": 100.0}, None),
        ({"share": 0.55}, {}, "share the mass differently"),
        ({"shift": 0.35}, {}, "for second"),
        ({"stuck": True}, {}, "short of 1,000, for second"),
    ],
)
def test_the_verdict_names_each_way_in_which_the_islands_can_fail(other, both, fault):
    faults = Verdict((island(0, **both), island(1, **both, **other)), 1000).faults(
        ["first", "second"]
    )
    assert fault in "; ".join(faults) if fault else faults == []


@pytest.mark.parametrize(
    ("height", "log_mass", "is_searching", "fault"),
    [
        (30.0, 3.0, False, "stay away from a far better fit"),
        (30.0, -9.0, False, None),
        (2.0, 3.0, False, None),
        (2.0, 0.0, True, "searches for a better fit are not over"),
    ],
)
def test_islands_that_agree_must_also_answer_for_what_the_climbs_found(
    height, log_mass, is_searching, fault
):
    optima = Optima(np.zeros((1, 2)), np.array([height]), np.array([log_mass]))
    other = replace(island(1), optima=optima, is_searching=is_searching)
    faults = Verdict((island(0), other), 1000).faults(["first", "second"])
    assert fault in "; ".join(faults) if fault else faults == []


def test_a_round_with_a_poor_reference_does_not_drag_the_evidence_with_it():
    def after_a_poor_round(own):
        poor = replace(own.rounds[0], log_evidences=9 * own.rounds[0].log_evidences - 0.4)
        return replace(own, rounds=(poor, *own.rounds[1:]))

    verdict = Verdict((after_a_poor_round(island(0)), after_a_poor_round(island(1))), 1000)
    assert verdict.log_evidence == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize(
    ("other", "n_settled", "plan"),
    [
        ({}, 0, Plan.EXCHANGE),
        ({"share": 0.6}, 0, Plan.REFIT),
        ({"shift": 1.0}, 0, Plan.REFIT),
        ({"share": 0.6}, 1, Plan.EXCHANGE),
        ({"log_evidence": 0.7}, 1, Plan.REFIT),
    ],
)
def test_islands_exchange_draws_only_once_they_have_agreed_on_their_own(other, n_settled, plan):
    both = (
        replace(own, n_rounds=1, n_settled=n_settled) for own in (island(0), island(1, **other))
    )
    assert direct(Verdict(tuple(both), 1000)) == (plan, plan)


def two_modes(*masses):
    def log_likelihood(p):
        terms = dist.Normal(np.array([-2.0, 2.0]), 0.05).log_prob(p["x"])
        return jnp.logaddexp.reduce(terms + np.log(masses))

    return Target(imis.Model({"x": dist.Normal(0, 3)}, log_likelihood))


def test_exchanges_free_the_chains_in_a_light_mode_that_only_their_own_island_holds():
    """The neighbour's draws alone would never give their reference a component there."""
    target = two_modes(1.0, 1e-6)
    rng = np.random.default_rng(0)

    def with_chains_on_the_right(n):
        x = rng.normal(np.where(np.arange(50) < n, 2, -2), 0.05, (40, 50))[..., None]
        ladder = Ladder.at(x[0], target.log_posterior(x[0])).with_betas((1.0,))
        pool = Pool(x := x.reshape(-1, 1), target.log_posterior(x))
        return Island(Search.none(1), None, Reference.normal(x[x[:, 0] < 0], target), pool, ladder)

    tuning = Tuning(idle_kernels=frozenset(["differences", "hamiltonian", "trajectories"]))
    target = replace(target, tuning=tuning)
    islands = [with_chains_on_the_right(10), with_chains_on_the_right(0)]
    with np.errstate(all="ignore"):
        for _ in range(2):
            islands = [
                advance(target, CHARTER, own, Orders(Plan.EXCHANGE, other.pool), rng)
                for own, other in zip(islands, islands[::-1], strict=True)
            ]
    assert (islands[0].pool.x > 0).any() and (islands[0].ladder.x[-1] < 0).all()


@pytest.mark.parametrize(("steepness", "is_kept"), [(10.0, True), (1e4, False)])
def test_a_chain_leaves_a_sheet_that_is_as_high_but_far_thinner(steepness, is_kept):
    """Beyond a = 0, the data fix b so many times as closely, which leaves that much less mass."""
    model = imis.ODEModel(
        {"a": dist.Normal(0, 1), "b": dist.Normal(0, 1)},
        lambda t, y, p: {"y": p["b"] * jnp.where(p["a"] > 0, steepness, 1.0)},
        lambda p: {"y": 0.0},
        lambda t, y, p: {"y": dist.Normal(y["y"], 0.1)},
        {"time": [0.0, 1.0], "y": [0.0, 0.0]},
    )
    target = Target(model)
    x = np.tile([-1.0, 0.0], (8, 20, 1))
    x[:, :2, 0] = 1
    heights = target.log_posterior(x.reshape(-1, 2)).reshape(8, 20)
    paths = Round(x, heights, np.zeros(20), 0.0, 1.0, None)
    ladder = Ladder.at(x[-1], heights[-1])
    ladder = spreading.off_light_sheets(target, ladder, paths, np.random.default_rng(0))
    assert (ladder.x[0, :, 0] > 0).sum() == 2 * is_kept


def test_an_exchange_gives_an_island_the_mode_that_only_the_other_holds():
    target = two_modes(0.85, 0.15)
    rng = np.random.default_rng(0)
    x = target.from_points(
        {"x": rng.choice([-2, 2], 4000, p=[0.85, 0.15]) + rng.normal(0, 0.05, 4000)}
    )
    other, left = Pool(x, target.log_posterior(x)), x[x[:, 0] < 0][:50]
    ladder = Ladder.at(left, target.log_posterior(left)).with_betas((1.0,))
    pool = Pool(left, ladder.log_posterior[0])
    own = Island(Search.none(1), None, Reference.normal(left, target), pool, ladder)
    with np.errstate(all="ignore"):
        own = advance(target, CHARTER, own, Orders(Plan.EXCHANGE, other), rng)
    assert (own.rounds[-1].x > 0).mean() == pytest.approx(0.15, abs=0.04) and own.n_settled == 1
    assert own.rounds[-1].log_evidences.mean() == pytest.approx(
        stats.norm.logpdf(2, 0, 3), abs=0.08
    )


def test_a_peak_that_chains_reach_first_is_climbed_and_is_not_new_to_them():
    target = Target(known.decay())
    rng = np.random.default_rng(0)
    grid = np.linspace(-4, 4, 4001)[:, None]
    heights = target.log_posterior(grid)
    far = Optima.at(target, grid[[heights.argmin()]], heights[[heights.argmin()]])
    near = np.flatnonzero((heights < heights.max() - 1) & (heights > heights.max() - 20))
    latest = Round(grid[None, near], heights[None, near], np.zeros(len(near)), 0.0, 1.0, None)
    own = Island(Search.none(1), far, rounds=(latest,), known_top=far.top)
    with np.errstate(all="ignore"):
        own = _caught_up(target, own, rng)
    assert own.top == own.known_top == pytest.approx(heights.max(), abs=0.05)
    assert own.search.pool.ends.top == own.top


def test_chains_that_have_spread_are_not_those_that_their_reference_was_fitted_to():
    """Its components would lie on their paths, and swaps would drain the arms that they hold."""
    target, rng = Target(limits.sums_of_rates(4)[0]), np.random.default_rng(0)
    x = target.from_points(
        {"k": np.tile(rng.uniform(0.1, 0.9, (50, 1)), 4) * [1, -1, 1, -1] + [0, 1, 0, 1]}
    )
    first, reference = (
        Particles.evaluate(target, x, rng),
        Reference.normal(target.prior_sample, target),
    )
    with np.errstate(all="ignore"):
        found = spreading.spread(target, reference, first, 50, 0.0, False, rng)
    moved = found.ladder.x[-1][~np.isin(found.ladder.x[-1], x).all(1)]
    assert len(moved) > 25 and not np.isin(moved, found.pool.x).all(1).any()


def test_a_flat_direction_and_a_wall_make_one_mode():
    prior = {"fast": dist.LogUniform(1e-4, 1e4), "idle": dist.LogUniform(1e-4, 1e4)}
    result = imis.sample(imis.Model(prior, lambda p: -1 / p["fast"]))
    assert result.converged and sum(mode.mass > 0.01 for mode in result.modes) == 1
    known.assert_evidence(result, np.log(special.exp1(1e-4) / np.log(1e8)))
    assert set(result.unbounded) == {"fast", "idle"}
    assert result.unbounded["fast"] != result.unbounded["idle"]


def test_a_mode_across_the_seam_of_an_angle_is_one_mode():
    model = imis.Model({"angle": dist.Uniform(0, 2 * np.pi)}, lambda p: 20 * jnp.cos(p["angle"]))
    result = imis.sample(model)
    known.assert_evidence(result, np.log(special.i0(20)))
    assert sum(mode.mass > 0.01 for mode in result.modes) == 1


@pytest.mark.parametrize(
    ("shortfall", "rise", "is_stalled"),
    [(2.5, 0.4, False), (2.5, 0.05, True), (100, 0.4, True), (100, 3, False)],
)
def test_a_run_that_still_finds_more_mass_goes_on(shortfall, rise, is_stalled):
    work = 1.22 ** np.arange(30)  # The evidence rises by `rise` for each fourfold work.
    trail = tuple((own, shortfall, rise * np.log(own) / np.log(4)) for own in work)
    assert has_stalled(trail) == is_stalled
    assert not has_stalled(trail[-1:])


def in_a_funnel(target, spread):
    """A search whose one peak is at this spread."""
    x = target.from_points({"spread": np.array([spread]), "x": np.zeros((1, 9))})
    shape = np.diag(np.r_[1, np.full(9, spread**2)])[None]
    peaks = Peaks(
        x, target.log_posterior(x), np.zeros(1, int), shape, *np.ones((2, 1), int), np.array([""])
    )
    return replace(Search.none(10), peaks=peaks)


def test_chains_leave_a_funnels_neck_and_it_is_noted():
    (model, truth), rng = limits.funnel(10), np.random.default_rng(0)
    target = Target(model)
    with np.errstate(all="ignore"):
        own = advance(target, CHARTER, Island(in_a_funnel(target, 1e-12)), Orders(Plan.REFIT), rng)
    assert target.to_points(own.pool.x)["spread"].min() > 1e-6
    assert own.rounds[-1].log_evidences.mean() == pytest.approx(truth, abs=0.5)
    assert own.has_a_funnel


def test_a_high_peak_amid_the_draws_is_no_funnel():
    assert not island(0, top=100.0).has_a_funnel


@pytest.mark.parametrize(
    ("odd", "fault", "lags"),
    [
        ({}, None, False),
        ({"log_evidence": -0.7}, "put the log evidence at", True),
        ({"share": 0.56}, "share the mass differently", False),
    ],
)
def test_one_odd_island_among_sixteen_is_seen_and_chance_is_not(odd, fault, lags):
    islands = tuple(island(seed, **odd if seed == 5 else {}) for seed in range(16))
    verdict = Verdict(islands, 1000)
    faults = verdict.faults(["first", "second"])
    assert fault in "; ".join(faults) if fault else faults == []
    assert [plan == Plan.EXPLORE for plan in direct(verdict)] == [
        lags and i == 5 for i in range(16)
    ]
    if not fault:  # Each chain's evidence is the mean of four rounds, each with an sd of 0.1.
        assert verdict.error == pytest.approx(0.05 / np.sqrt(16 * 50), rel=0.4)
