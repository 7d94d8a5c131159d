"""A problem's parameter table with fitted values, and its simulation table."""

import csv
import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

Cells = dict[str, str]
_NUMBERS = re.compile(r"[+-]?(inf|(\d+\.?\d*|\.\d+)(e[+-]?\d+)?)(;.*)?", re.IGNORECASE)
_WITH_COMMA = re.compile(r"(^|;)([+-]?\d+),(\d+([eE][+-]?\d+)?)(?=$|;)")
_OF_NUMBERS = re.compile(r".*(bound|parameters)|time|nominalValue", re.IGNORECASE)
_OF_A_NEW_ROW = "parameterId", "nominalValue", "estimate"


class Source(NamedTuple):
    """The tables as they were read, with all of their columns."""

    parameters: list[Cells]
    measurements: list[Cells]
    places: list[tuple[str, int]]
    """For each measurement, its observable and its row among all the experiments' rows."""
    files: list[Path]

    def parameter_table(self, values: Mapping[str, float]) -> str:
        rows = []
        for cells in self.parameters:
            name = cells[_spelt(cells, "parameterId")]
            column = _spelt(cells, "nominalValue")
            rows.append(cells | {column: repr(float(values[name]))} if name in values else cells)
        # A parameter that only the model has was fitted by `prior=`. It is written as fixed.
        id_, nominal, estimate = (_spelt(rows[0], name) for name in _OF_A_NEW_ROW)
        listed = {cells[_spelt(cells, "parameterId")] for cells in rows}
        scale = {name: "lin" for name in rows[0] if name.casefold() == "parameterscale"}
        fixed = "0" if scale else "false"
        for name in values:
            if name not in listed:
                rows.append(
                    {id_: name, nominal: repr(float(values[name])), estimate: fixed} | scale
                )
        return _text(rows)

    def simulation_table(self, observables: Mapping[str, np.ndarray]) -> str:
        rows = []
        for cells, (name, row) in zip(self.measurements, self.places, strict=True):
            measured = _spelt(cells, "measurement")
            value = repr(float(observables[name][row]))
            rows.append(
                dict(("simulation", value) if k == measured else (k, v) for k, v in cells.items())
            )
        return _text(rows)


def _spelt(cells: Cells, column: str) -> str:
    return next((name for name in cells if name.casefold() == column.casefold()), column)


def _text(rows: list[Cells]) -> str:
    header = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
    writer.writerow(_inert("", name) for name in header)
    writer.writerows([_inert(name, row.get(name, "")) for name in header] for row in rows)
    return text.getvalue()


def _inert(column: str, cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula, unless a quote comes first."""
    if _OF_NUMBERS.fullmatch(column):
        cell = _WITH_COMMA.sub(r"\1\2.\3", cell)
    is_plain = _NUMBERS.fullmatch(cell) and re.fullmatch(r"[\w.;+-]*", cell)
    return f"'{cell}" if cell.startswith(tuple("=+-@\t\r")) and not is_plain else cell
