"""What a user says of an experiment: its data and conditions, doses and events."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from imisjax.models.base import require_callable
from imisjax.models.population.nonmem import subjects_in
from imisjax.models.population.records import Records
from imisjax.tables.calendar import ORIGIN
from imisjax.tables.columns import Columns

_UNSAID: Any = np.False_
"""False, but not the `False` that a user passes."""


class _UnsaidMapping(dict[Any, Any]):
    """Empty, but not the `{}` that a user passes."""


class _UnsaidSequence(tuple[Any, ...]):
    pass


def is_stated(argument: Any) -> bool:
    """Whether one of an `Experiment`'s arguments was passed, even if it is empty."""
    return argument is not _UNSAID and not isinstance(argument, _UnsaidMapping | _UnsaidSequence)


@dataclass(frozen=True, eq=False)
class Event:
    """A change of state when a condition turns true. Events of one moment fire in their order.

    Attributes:
        when: `when(t, y, p)` gives a number. The event fires as that rises through zero.
        then: `then(t, y, p)` gives new values for some states.
    """

    when: Callable[..., Any]
    then: Callable[..., Mapping[str, Any]]

    # What a file format may ask for beyond that: see `solving.equations.Effect`.
    _at_start: ClassVar[bool] = False
    _values_from_trigger: ClassVar[bool] = False
    _persistent: ClassVar[bool] = True
    _before_rows: ClassVar[bool] = False
    """Whether a row at the very time of the event sees its effect."""

    _condition: ClassVar[Callable[..., Any] | None] = None
    """The plain condition, if `when` is a level that was built from one."""

    def __post_init__(self) -> None:
        require_callable(when=self.when, then=self.then)


@dataclass(frozen=True, eq=False)
class Experiment:
    """One time series of an `ODEModel`, and the conditions under which it was recorded.

    If the data have dates, any time here may be a date too. Times then count in days from
    `origin`.

    Attributes:
        data: A DataFrame or mapping with a `time` column. NaN means not observed. A row at time
            `inf` sees the steady state that the experiment ends in.
        t0: The time of the initial state. Defaults to the first time in the data.
        initial_state: Replaces the model's `initial_state(p)` for this experiment.
        covariates: Known values, or functions of `p`, which the model's functions find in `p`.
        doses: For each state, `{time: amount}`, a `Dose`, or a list of those or of pairs. Times
            and amounts may be functions of `p`. A row at the time of a dose is taken before it.
        switches: Times, or functions of `p`, at which the solver stops exactly. It finds most
            jumps of the vector field without them.
        forcing: A table with a `time` column. Its other columns are interpolated linearly,
            and the model's functions find their current values in `p`.
        by_row: Columns of the data whose value at the row `observe` finds in `p`.
        changes: `{time: {name: value}}`. From that time on a covariate has a new value, or a
            state is set: to a number, or by a function of `(t, y, p)`. A row at that time sees it.
        steady_state: Start from the steady state that the initial state leads to. Either True,
            or the covariates that differ while it settles. Meanwhile the time stays at `t0`.
        name: What plots and predictions call it.
        resets: Times at which the states return to the initial state, and earlier doses stop. A
            row at such a time is taken before that, and a dose is given after it.
        origin: The date at which the time is 0. Defaults to the data's first date.
    """

    data: Any
    _: KW_ONLY
    t0: Any = None
    initial_state: Callable[[dict[str, Any]], Mapping[str, Any]] | None = None
    covariates: Mapping[str, Any] = field(default_factory=dict)
    doses: Mapping[str, Any] = field(default_factory=_UnsaidMapping)
    switches: Sequence[Any] = ()
    forcing: Any = None
    by_row: Sequence[str] = ()
    changes: Mapping[Any, Mapping[str, Any]] = field(default_factory=_UnsaidMapping)
    steady_state: bool | Mapping[str, Any] = _UNSAID
    name: str | None = None
    resets: Sequence[Any] = _UnsaidSequence()
    origin: Any = None

    _is_from_records: ClassVar[bool] = False
    """Whether lags and repeats follow NONMEM's rules."""
    _censors: ClassVar[bool] = False
    """Whether the columns "cens" and "limit" censor whatever a row observes, as in NONMEM."""
    _clock_runs_while_settling: ClassVar[bool] = False
    """As in PEtab, from time zero. Otherwise a steady start has the inputs of `t0` throughout."""

    @classmethod
    def from_long(
        cls,
        table: Any,
        *,
        subject: str | None = None,
        measured: str | None = None,
        value: str = "value",
        covariates: Sequence[str] = (),
        **shared: Any,
    ) -> list["Experiment"]:
        """An experiment for each subject of a table that has a row for each measurement.

        Each is named by its subject's label. Its place in the list, counting from 0 in order of
        first appearance, is the covariate named like the `subject` column.

        Args:
            table: A DataFrame or mapping with a `time` column.
            subject: The column of labels that tell the experiments apart.
            measured: The column that says what was measured. Each of its labels becomes a column.
            value: The column of measurements, if `measured` is given.
            covariates: Columns that hold one value for each subject.
            **shared: Other arguments of `Experiment`, the same for all.
        """
        columns = Columns(table)
        names = [covariates] if isinstance(covariates, str) else list(covariates)
        frame = pd.DataFrame({name: _column(table[name]) for name in columns.names})
        frame[columns.find("time")] = columns.times
        frame.attrs = {} if columns.origin is None else {ORIGIN: columns.origin.isoformat()}
        if measured is not None:
            numbers = columns.numbers(columns.require(value))
            kinds = columns.labels(measured)
            for kind in dict.fromkeys(kinds):
                if columns.find(kind) not in (None, columns.find(value)):
                    raise ValueError(f'"{kind}" is measured, and is also a column. Rename one.')
                frame[kind] = np.where(kinds == kind, numbers, np.nan)

        labels = np.full(columns.n_rows, "") if subject is None else columns.labels(subject)
        known = {name: columns.numbers(columns.require(name)) for name in names}
        experiments = []
        for index, label in enumerate(dict.fromkeys(labels)):
            own = {} if subject is None else {subject: index}
            for name, column in known.items():
                found = np.unique(column[(labels == label) & ~np.isnan(column)])
                if len(found) != 1:
                    raise ValueError(
                        f'The covariate "{name}" has {len(found)} values for "{label}". Give it '
                        "one for each subject, or pass it in by_row."
                    )
                own[name] = found[0]
            rows = frame[labels == label].reset_index(drop=True)
            experiments.append(cls(rows, covariates=own, name=str(label) or None, **shared))
        return experiments

    @classmethod
    def from_nonmem(
        cls,
        table_or_path: Any,
        *,
        compartments: Sequence[str],
        observed: str | Mapping[Any, str],
        covariates: Sequence[str] = (),
        by_row: Sequence[str] = (),
        lags: Mapping[str, Any] | None = None,
        bioavailabilities: Mapping[str, Any] | None = None,
        rates: Mapping[str, Any] | None = None,
        durations: Mapping[str, Any] | None = None,
        columns: Mapping[str, str] | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
    ) -> list["Experiment"]:
        """An experiment for each ID of a table of NONMEM's event records.

        It reads ID, TIME, DV, AMT, EVID, MDV, CMT, DVID, RATE, DUR, II, ADDL, SS, CENS and LIMIT,
        in any letter case. Records of one time keep their order. `lags` and the three arguments
        after it map states to numbers, to functions of `p`, or to names in `p`.

        Args:
            table_or_path: A file, a DataFrame or a mapping of columns.
            compartments: The states, in the order of CMT. Without CMT, doses go into the first.
            observed: The name under which `observe` gives DV; or for each DVID, its name.
            covariates: Columns that the model's functions find in `p`. One that changes holds its
                new value from that record on. Text gives a 0 or 1 for each label: `p["SEX=F"]`.
            by_row: Columns whose value at the record `observe` finds in `p`.
            lags: The delay of each dose into a state.
            bioavailabilities: The share of each dose into a state that arrives.
            rates: The rate of infusion where RATE is -1.
            durations: The duration of infusion where RATE is -2.
            columns: For any of NONMEM's names, what the table calls it: `{"DV": "conc"}`.
            decimal: As for `read_table`, like the next two.
            encoding: Of a text file.
            sheet: Of a workbook.
        """
        modelled = {
            "lag": lags,
            "bioavailability": bioavailabilities,
            "rate": rates,
            "duration": durations,
        }
        records = Records(table_or_path, columns or {}, decimal, encoding, sheet)
        subjects, censors = subjects_in(
            records, compartments, observed, covariates, by_row, modelled
        )
        return [(_CensoredSubject if censors else _Subject)(**own) for own in subjects]


class _Subject(Experiment):
    _is_from_records = True


class _CensoredSubject(_Subject):
    _censors = True


def _column(cells: Any) -> Any:
    cells = np.ma.filled(cells.astype(object), np.nan) if np.ma.isMaskedArray(cells) else cells
    return list(cells) if np.ndim(cells) > 1 else pd.Series(cells).reset_index(drop=True)
