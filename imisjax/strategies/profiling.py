"""Generalized profiling (Ramsay, Hooker, Campbell and Cao, 2007)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from imisjax.climbing import collocation
from imisjax.evaluation.target import Points, Target
from imisjax.models.base import AbstractModel, require_count
from imisjax.models.capabilities import Program, TimeCourses
from imisjax.numerics import splines
from imisjax.numerics.newton import least_squares, newton
from imisjax.numerics.rows import concatenated
from imisjax.strategies.base import Candidates, Strategy
from imisjax.strategies.least_squares import completed

_MOST_STATES = 12


@dataclass(frozen=True)
class Profiling(Strategy):
    """Fit B-splines to the data and the equations at once, and profile them out.

    The inner fit finds the splines that best serve both, for given parameters. The outer fit
    moves the parameters to bring those splines to the data. States may be unobserved.

    Attributes:
        n_intervals: Spline intervals in each experiment. Defaults to twice the number of distinct
            times, kept between 40 and 240. Too few bias the fit wherever a state moves fast.
        memories: The equations' weight, for each of a series of ever stricter fits: the share of
            the time span over which they carry as much weight as the data.
    """

    n_intervals: int | None = None
    memories: tuple[float, ...] = (0.02, 0.1, 0.5)

    def __post_init__(self) -> None:
        if self.n_intervals is not None:
            require_count(n_intervals=self.n_intervals)
        if not len(self.memories) or min(self.memories) <= 0:
            raise ValueError(f"memories must be positive shares of the span, not {self.memories}.")

    def programs(self, target: Target) -> list[Program]:
        return [target.program(target.model.collocation)]

    def objection(self, model: AbstractModel) -> str | None:
        if (reason := collocation.lacks_smooth_path(model)) is not None:
            return reason
        courses = collocation.courses_of(model)
        if courses.n_states > _MOST_STATES:
            return f"its inner fit is too slow for more than {_MOST_STATES} states"
        if any(courses.observed(i)[0].max() == t0 for i, t0 in enumerate(courses.starts)):
            return "an experiment spans no time"
        return None

    def propose(self, target: Target, starts: Points, rng: np.random.Generator) -> Candidates:
        scale = target.scale * target.continuous
        with np.errstate(all="ignore"):
            cascade = _Cascade(target, starts, self.n_intervals)
            for memory in self.memories:
                cascade.weigh(memory)
                found = newton(cascade.outer, starts, scale, max_iterations=12, tolerance=0.1)
                starts = found.x
        return completed(target, found, rng)


class _Grid(NamedTuple):
    """The times at which residuals are taken: data rows, quadrature nodes and each `t0`."""

    time: np.ndarray
    leg: np.ndarray
    first: np.ndarray
    value: np.ndarray
    slope: np.ndarray
    response: np.ndarray
    data_weight: np.ndarray
    field_weight: np.ndarray
    initial_weight: np.ndarray


def _grid(
    courses: TimeCourses, experiment: int, n_intervals: int | None
) -> tuple[_Grid, np.ndarray]:
    """One experiment's grid, and spline coefficients that trace its data (NaN if unobserved)."""
    rows = np.flatnonzero(courses.row_experiment == experiment)
    rows = collocation.thinned(rows[np.argsort(courses.row_time[rows])], 200)
    times, columns = collocation.state_columns(courses, experiment)
    start = courses.starts[experiment]
    end = times.max()
    n = n_intervals or int(np.clip(2 * len(np.unique(times)), 40, 240))
    width = (end - start) / n
    gauss = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    nodes = start + width * (np.arange(n)[:, None] + gauss).ravel()

    time = np.concatenate([courses.row_time[rows], nodes, [start]])
    kind = np.repeat([0, 1, 2], [len(rows), len(nodes), 1])
    beyond_rows = ((0, len(nodes) + 1), (0, 0))
    grid = _Grid(
        time,
        collocation.legs_at(courses, experiment, time),
        *splines.basis(time, start, end, n),
        np.pad(courses.response[rows], beyond_rows),
        np.pad(courses.weight[rows], beyond_rows),
        (kind == 1) * (end - start) * np.sqrt(len(rows) / len(nodes)),
        (kind == 2) * np.sqrt(len(rows)),
    )
    peaks = start + width * np.arange(-1, n + 2)
    order = np.argsort(times)
    traced = np.full((n + 3, columns.shape[1]), np.nan)
    for state, column in enumerate(columns[order].T):
        if (seen := ~np.isnan(column)).sum() > 2:
            traced[:, state] = np.interp(peaks, times[order][seen], column[seen])
    return _Grid(*(part[np.argsort(time)] for part in grid)), traced


class _Cascade:
    """The inner and outer criteria, with each start's best splines so far."""

    def __init__(self, target: Target, starts: Points, n_intervals: int | None) -> None:
        courses = collocation.courses_of(target.model)
        grids = list[_Grid]()
        guesses = list[np.ndarray]()
        for experiment in range(len(courses.starts)):
            grid, traced = _grid(courses, experiment, n_intervals)
            self.n_states = s = traced.shape[1]
            at_start = collocation.equations(
                target, starts, np.ones(s), grid.time[:1], grid.leg[:1]
            )
            grids.append(grid._replace(first=grid.first + sum(g.shape[1] for g in guesses)))
            guesses.append(np.where(np.isnan(traced), at_start.value[:, :, s : 2 * s], traced))
        self.target = target
        self.grid = concatenated(grids)
        self.coefficients = np.concatenate(guesses, axis=1)
        self.near = self.grid.first[:, None] + np.arange(splines.ORDER)
        self.units = self._state_units(starts)

    def weigh(self, memory: float) -> None:
        grid = self.grid
        field = memory * grid.field_weight[:, None] / self.units[:, None]
        initial = np.sqrt(memory) * grid.initial_weight[:, None] / self.units[:, None]
        data = np.broadcast_to(grid.data_weight, (len(field), *grid.data_weight.shape))
        self.weights = np.concatenate([field, initial, data], axis=-1)
        self.best = np.full(len(field), -np.inf)

    def outer(self, x: Points, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The misfit of the inner fit's splines to the data, as a function of the parameters."""
        if not self.target.budget.allows_more():
            return np.full(len(x), -np.inf), np.zeros(x.shape), np.zeros((*x.shape, x.shape[1]))
        fresh = np.isinf(self.best[lanes]).all()
        coefficients, (miss, by_x, by_splines) = self._inner(x, lanes, 12 if fresh else 4)
        # The implicit function theorem gives the splines' response to the parameters.
        response = self._solve(by_splines, -by_x, np.full(len(x), 1e-10))
        response = response[:, self.near].reshape(*miss.shape[:2], -1, x.shape[1])
        # The initial state counts as data, or its parameters would serve only to bend the splines.
        data = slice(self.n_states, None)
        jacobian = (by_x[:, :, data] + by_splines[:, :, data] @ response).reshape(
            len(x), -1, x.shape[1]
        )
        miss = miss[:, :, data].reshape(len(x), 1, -1)
        squares = (miss**2).sum((1, 2)), (miss @ jacobian)[:, 0], jacobian.mT @ jacobian
        quadratic = least_squares(*squares, int(np.count_nonzero(self.grid.data_weight)))
        up = quadratic[0] > self.best[lanes]
        self.best[lanes[up]] = quadratic[0][up]
        self.coefficients[lanes[up]] = coefficients[up]
        return quadratic

    def _inner(
        self, x: Points, lanes: np.ndarray, max_iterations: int
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Levenberg-Marquardt on the spline coefficients, the parameters held."""
        coefficients = self.coefficients[lanes]
        current = self._residuals(x, lanes, coefficients)
        total = (current[0] ** 2).sum((1, 2))
        damping = np.full(len(x), 1e-6)
        going = np.flatnonzero(np.isfinite(total))
        for _ in range(max_iterations):
            if not len(going):
                break
            step = self._solve(current[2][going], -current[0][going, ..., None], damping[going])
            moved = coefficients[going] + step[..., 0]
            trial = self._residuals(x[going], lanes[going], moved)
            ratio = (trial[0] ** 2).sum((1, 2)) / total[going]
            down = ratio < 1
            for kept, new in zip((coefficients, *current), (moved, *trial), strict=True):
                kept[going[down]] = new[down]
            total[going[down]] *= ratio[down]
            damping[going] *= np.where(down, 0.1, 100)
            going = going[~(abs(ratio - 1) < 1e-3)]
        return coefficients, current

    def _residuals(
        self, x: Points, lanes: np.ndarray, splined: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """All weighted residuals, and their Jacobians in the parameters and nearby coefficients."""
        grid = self.grid
        s = self.n_states
        weights = self.weights[lanes]
        local = splined[:, self.near]
        states, slopes = ((b[:, None] @ local)[:, :, 0] for b in (grid.value, grid.slope))
        value, by_x, by_state = collocation.equations(self.target, x, states, grid.time, grid.leg)
        response = np.broadcast_to(grid.response, (len(x), *grid.response.shape))
        miss = value - np.concatenate([slopes, states, response], axis=-1)
        by_splines = by_state[..., None, :] * grid.value[:, None, :, None]
        for state in range(s):
            by_splines[:, :, state, :, state] -= grid.slope
            by_splines[:, :, s + state, :, state] -= grid.value
        used = weights[..., None] > 0
        weights = weights[..., None]
        parts = miss[..., None], by_x, by_splines.reshape(*miss.shape, -1)
        miss, by_x, by_splines = (np.where(used, part * weights, 0) for part in parts)
        return miss[..., 0], by_x, by_splines

    def _solve(self, jacobian: np.ndarray, right: np.ndarray, damping: np.ndarray) -> np.ndarray:
        offset = self.grid.first * self.n_states
        flat = splines.solve_normal_equations(jacobian, right, offset, damping)
        return flat.reshape(len(flat), -1, self.n_states, right.shape[-1])

    def _state_units(self, x: Points) -> np.ndarray:
        """For each start, the change in each state that would show in the data.

        A state that is not observed inherits its unit through the equations that it drives.
        """
        grid = self.grid
        s = self.n_states
        states = (grid.value[:, None] @ self.coefficients[:, self.near])[:, :, 0]
        by_state = abs(collocation.equations(self.target, x, states, grid.time, grid.leg).by_state)
        by_state = np.nan_to_num(by_state, posinf=0)
        shown = (by_state[:, :, 2 * s :] * grid.data_weight[..., None]).sum(1)
        effect = (shown / np.maximum(np.count_nonzero(grid.data_weight, axis=0), 1)[:, None]).max(1)
        drives = by_state[:, :, :s].mean(1) * np.ptp(grid.time) / 10
        for _ in range(s):
            effect = np.where(effect > 0, effect, (effect[:, :, None] * drives).max(1))
        size = abs(states).max(1)
        return np.where(effect > 0, 1 / effect, np.where(size > 0, size, 1))
