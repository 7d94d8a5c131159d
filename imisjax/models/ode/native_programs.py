"""The programs of `dynamics` that a fit runs most, without XLA: solve, then score, natively."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from imisjax.models.capabilities import Linearisation, Residuals, Slope
from imisjax.models.observation.native_rows import NativeRows
from imisjax.models.observation.rows import Observer
from imisjax.models.priors.prior import Prior
from imisjax.solving.lanes import Phase
from imisjax.solving.native.graph import Unsupported

Finish = Callable[..., tuple[Any, np.ndarray]]
"""Takes and gives what a program's `function` does, for a whole batch and in NumPy."""

_DONE = Phase.DONE.value
_OUT_OF_STEPS = Phase.OUT_OF_STEPS.value


class NativePrograms:
    """Each method gives None if its part cannot be lowered, and then JAX runs it."""

    def __init__(self, observer: Observer, shapes: dict[str, tuple[int, ...]]) -> None:
        self._observer = observer
        self._shapes = shapes
        self._built: dict[Any, NativeRows | None] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": {}}

    def likelihood(self) -> Finish | None:
        if (rows := self._rows(False, None)) is None:
            return None

        def finish(values: np.ndarray, states: np.ndarray, phase: np.ndarray) -> Any:
            total = rows.log_likelihood(values, states)
            return np.where(phase == _DONE, total, np.nan), phase >= _OUT_OF_STEPS

        return finish

    def of_subjects(self) -> Finish | None:
        if (rows := self._rows(False, None, by_subject=True)) is None:
            return None

        def finish(whole: np.ndarray, states: np.ndarray, phase: np.ndarray) -> Any:
            each = rows.of_subjects(whole, states)
            return np.where(phase == _DONE, each, np.nan), (phase >= _OUT_OF_STEPS).any(1)

        return finish

    def residuals(self) -> Finish | None:
        if (rows := self._rows(True, None)) is None:
            return None

        def finish(values: np.ndarray, states: np.ndarray, phase: np.ndarray) -> Any:
            return _if_done(rows.residuals(values, states), phase), phase >= _OUT_OF_STEPS

        return finish

    def linearisation(self, of: Prior, directions: np.ndarray) -> Finish | None:
        if (prior := of.native) is None or (rows := self._rows(True, directions)) is None:
            return None

        def finish(x: np.ndarray, states: np.ndarray, phase: np.ndarray) -> Any:
            residuals, by_value = rows.linearised(prior(x)[0][0], states)
            log_prior, gradient, by_x = prior.pulled_back(x, by_value)
            n = residuals.miss.shape[1]
            residuals = _if_done(residuals, phase)
            slope = Slope(log_prior + residuals.log_likelihood, gradient + by_x[:, 0])
            found = Linearisation(slope, residuals, by_x[:, 1 : 1 + n], by_x[:, 1 + n :])
            return found, phase >= _OUT_OF_STEPS

        return finish

    def _rows(
        self, with_residuals: bool, directions: np.ndarray | None, by_subject: bool = False
    ) -> NativeRows | None:
        if (key := (with_residuals, directions is None, by_subject)) not in self._built:
            try:
                if not jax.config.values["jax_enable_x64"]:
                    raise Unsupported("its tables are in single precision")
                self._built[key] = NativeRows(
                    self._observer, self._shapes, with_residuals, directions, by_subject
                )
            except Unsupported:
                self._built[key] = None
        return self._built[key]


def _if_done(residuals: Residuals, phase: np.ndarray) -> Residuals:
    return residuals._replace(
        log_likelihood=np.where(phase == _DONE, residuals.log_likelihood, np.nan)
    )
