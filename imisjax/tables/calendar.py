"""Times as people give them: numbers, dates or durations. Dates and durations count in days."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from imisjax.tables import cells

ORIGIN = "origin"
"""The key in `DataFrame.attrs` of the date that time 0 stands for."""
DAY = pd.Timedelta(days=1)


def is_date(value: Any) -> bool:
    if isinstance(value, str):
        return cells.is_date(value.strip())
    return isinstance(value, datetime.date | np.datetime64 | pd.Period)


def is_duration(value: Any) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64)


def as_dates(values: Any) -> pd.Series:
    """Raises ValueError if text could have either the day or the month first."""
    values = [v.to_timestamp() if isinstance(v, pd.Period) else v for v in values]
    if any(isinstance(value, str) for value in values):
        return cells.dates(["" if pd.isna(value) else str(value).strip() for value in values], None)
    return pd.Series(pd.to_datetime(values))


def days_from(origin: pd.Timestamp, dates: pd.Series) -> np.ndarray:
    """A date with no time zone is in that of the other."""
    if dates.dt.tz is None and origin.tz is not None:
        dates = dates.dt.tz_localize(origin.tz)
    elif origin.tz is None and dates.dt.tz is not None:
        dates = dates.dt.tz_localize(None)
    return ((dates - origin) / DAY).to_numpy(float, na_value=np.nan)


def as_time(value: Any, origin: pd.Timestamp | None, what: str) -> float:
    """One number, date or duration on the calendar that starts at `origin`."""
    if is_duration(value):
        return pd.Timedelta(value) / DAY
    if origin is not None and isinstance(value, str | int):
        (spelt,) = cells.with_compact_dates([str(value)])
        value = spelt if cells.is_date(spelt) else value
    if not is_date(value):
        try:
            return float(value)
        except (TypeError, ValueError):
            raise ValueError(
                f"{what} is {value!r}. Give a number, or a date such as 2024-01-31."
            ) from None
    if origin is None:
        raise ValueError(
            f"{what} is the date {value}, but the data's times are plain numbers. Give both as "
            "dates, or both as numbers."
        )
    try:
        return float(days_from(origin, as_dates([value]))[0])
    except ValueError as error:
        raise ValueError(f"{what}: {error}.") from None


def unknown_unit(what: str) -> ValueError:
    return ValueError(
        f"{what} is a duration, but the data's times are plain numbers, whose unit is unknown. "
        "Give it as a number in that unit."
    )


def as_calendar(times: Any, origin: pd.Timestamp) -> pd.DatetimeIndex:
    return (origin + pd.to_timedelta(np.asarray(times, float), unit="D")).round("ms")
