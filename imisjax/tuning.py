"""What steers `Auto`: its thresholds, and a switch for each mechanism.

None of it is public, and none changes what is estimated. `python -m benchmarks.ablation` turns each
switch off in turn. *Work* is in the operations that a model's `cost` counts.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Mechanisms

    centring: bool = True
    scouts: bool = True
    scalings_first: bool = True
    misfit_starts: bool = True
    bend_check: bool = True
    wall_check: bool = True
    flow: bool = True
    whitening: bool = True
    frontier: bool = True
    twins: bool = True
    exchange: bool = True
    multiple_try: bool = True
    rough_solver: bool = True
    idle_kernels: frozenset[str] = frozenset()

    # The search

    most_search_rounds: int = 12
    search_work: float = 2e11
    """After which a search for modes ends, quiet or not: a minute or so on two cores."""
    patience: float = 2.5
    """A search is quiet after so many times the climbs that it took to find its last news."""
    patience_for_modes: float = 4.5
    """The same where any mode counts. At 2.5, one run in ten missed one of four scattered modes."""
    patience_if_rare: float = 10.0
    """The same while few starts have reached an optimum, which hints at others that none has."""
    enough_hits: int = 3
    climbs_for_a_parameter: int = 60
    """The fewest for each one that reaches a solve, before the best fit is believed."""

    # Importance sampling. *Efficiency* is effective draws for each draw.

    good_efficiency: float = 0.7
    """Above this, a refit could save less than it costs."""
    trusted_efficiency: float = 0.1
    """Below this, an exact model's weights hid missing mass too often."""
    hopeless_efficiency: float = 0.02
    """Below this tempering is cheaper, and refits have too few draws to learn from."""
    most_pilots: int = 12
    most_noisy_pilots: int = 40
    """Noise lowers the efficiency of the best mixture too, so a noisy model is given longer."""
    most_freezes: int = 3

    # Tempering

    first_calls: int = 300
    """For each chain, in the shortest round."""
    growth: float = 0.22
    """A round's work, as a share of all the work before it."""
    long_run: int = 15
    """In shortest rounds: more than an easy posterior needs, to spread or to temper."""
    training: float = 0.6
    """The work of training a flow, as a share of the round that follows. It is not counted."""
    swap_rejection: float = 0.5
    """Half of the swaps should fail: that gives the most round trips for the work."""
    swap_rejection_on_a_sheet: float = 0.9
    """Only the posterior's level has a kernel that follows a sheet far, so others earn less."""
    nearly_mixed: float = 1.05
    """The R-hat below which islands may begin to exchange draws."""
    in_sight: float = 1.2
    """The shortfall below which a better reference would not repay its fitting."""
    rounds_to_catch_up: int = 4
    """Between two fresh searches of an island that lags."""
    least_effort: int = 150
    """The work, in shortest rounds, before a run may give up."""

    # The verdict

    least_ess: int = 1000
    """Of chains. Below this, the diagnostics themselves are too noisy to trust."""
    fewest_rounds: int = 3
    """That make the answer, with no reference fitted to its own chains."""
    standard_errors: float = 2.5
    """By which islands may differ."""
    close_evidence: float = 0.05
    close_mass: float = 0.015
    """Differences that are too small to matter, however many standard errors they are."""
    most_error: float = 0.04
    """Of the log evidence."""
    most_r_hat: float = 1.01
