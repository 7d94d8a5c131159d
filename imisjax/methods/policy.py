"""What each island does next. Until they agree, this is all that one learns of the others."""

import numpy as np

from imisjax.methods.island import Plan
from imisjax.methods.verdict import APART, STANDARD_ERRORS, Verdict

_ROUNDS_TO_CATCH_UP = 4
_NEARLY_MIXED = 1.05
"""The R-hat below which islands may begin to exchange draws."""
_IN_SIGHT = 1.2
"""The shortfall below which a better reference would not repay its fitting."""


def direct(verdict: Verdict) -> tuple[str, ...]:
    """A `Plan` for each island.

    A reference that is fitted to its own chains frees those in thin arms at once, and the arms take
    long to fill again. So islands that agree are each fitted to a neighbour's draws, and only
    rounds after that can converge.
    """
    islands = verdict.islands
    n_rounds = islands[0].n_rounds
    gaps, errors = verdict.evidence_gaps
    far = np.maximum(2 * STANDARD_ERRORS * errors, APART / 2)
    are_alike = verdict.r_hats.max() < _NEARLY_MIXED and not verdict.masses_differ
    have_met = are_alike or any(island.n_settled for island in islands)

    if not have_met or (abs(gaps) > far).any() or verdict.strays.any():
        plan = Plan.REFIT
    elif verdict.shortfall < _IN_SIGHT and n_rounds > 1 and not verdict.has_a_neck:
        plan = Plan.KEEP
    else:
        plan = Plan.EXCHANGE

    tops = np.array([island.top for island in islands])
    lags = (tops < tops.max() - APART) & (gaps > APART)
    if n_rounds % _ROUNDS_TO_CATCH_UP == 0:
        lags |= (gaps > far) | verdict.strays
        if not have_met:
            lags |= verdict.misses_a_mode & (gaps > -far)
    return tuple(Plan.EXPLORE if own else plan for own in lags)
