"""What each island does next. Until they agree, this is all that one learns of the others."""

import numpy as np

from imisjax.methods.island import Plan
from imisjax.methods.verdict import APART, Verdict


def direct(verdict: Verdict) -> tuple[str, ...]:
    """A `Plan` for each island.

    A reference that is fitted to its own chains frees those in thin arms at once, and the arms take
    long to fill again. So islands that agree are each fitted to a neighbour's draws, and only
    rounds after that can converge.
    """
    islands = verdict.islands
    tuning = verdict.tuning
    n_rounds = islands[0].n_rounds
    gaps, errors = verdict.evidence_gaps
    far = np.maximum(2 * tuning.standard_errors * errors, APART / 2)
    are_alike = verdict.mixing.r_hats.max() < tuning.nearly_mixed and not verdict.masses_differ
    have_met = are_alike or any(island.n_settled for island in islands)

    if not have_met or (abs(gaps) > far).any() or verdict.strays.any():
        plan = Plan.REFIT
    elif verdict.shortfall < tuning.in_sight and n_rounds > 1:
        plan = Plan.KEEP
    else:
        plan = Plan.EXCHANGE

    tops = np.array([island.top for island in islands])
    lags = (tops < tops.max() - APART) & (gaps > APART)
    if n_rounds % tuning.rounds_to_catch_up == 0:
        lags |= (gaps > far) | verdict.strays
        if not have_met:
            lags |= verdict.misses_a_mode & (gaps > -far)
    return tuple(Plan.EXPLORE if own else plan for own in lags)
