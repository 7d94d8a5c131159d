"""Which columns each version of PEtab defines, so that none is ignored in silence."""

import difflib
import re
from dataclasses import replace
from typing import NamedTuple

from imisjax.formats.petab.index import Index
from imisjax.formats.petab.tables import Row, read_rows


class Tables(NamedTuple):
    """A problem's rows, with only the columns that its version defines."""

    parameters: list[Row]
    observables: list[Row]
    measurements: list[Row]
    conditions: list[Row]
    experiments: list[Row]
    mappings: list[Row]


class _Columns(NamedTuple):
    required: str
    version_1: str = ""
    version_2: str = ""


_BOTH = "lowerBound upperBound nominalValue "
_OVERRIDES = "observableParameters noiseParameters "
_DEFINED = {
    "parameters": _Columns(
        "parameterId estimate",
        _BOTH + "parameterScale objectivePriorType objectivePriorParameters "
        "initializationPriorType initializationPriorParameters",
        _BOTH + "priorDistribution priorParameters",
    ),
    "observables": _Columns(
        "observableId observableFormula noiseFormula",
        "noiseDistribution observableTransformation",
        "noiseDistribution observablePlaceholders noisePlaceholders",
    ),
    "measurements": _Columns(
        "observableId measurement time",
        _OVERRIDES + "simulationConditionId preequilibrationConditionId",
        _OVERRIDES + "experimentId modelId",
    ),
    "conditions": _Columns("conditionId targetId targetValue"),
    "experiments": _Columns("experimentId time conditionId"),
    "mappings": _Columns("petabEntityId", "modelEntityId", "modelEntityId"),
}
_LABEL = re.compile(
    r"datasetId|replicateId|parameterType|.*(name|notes?|comments?|units?|description)", re.I
)
"""Columns that describe a row, and could not change its mathematics."""
_DECISIVE = re.compile(
    r"priorDistribution|objectivePriorType|observableTransformation|preequilibrationConditionId",
    re.I,
)
"""Columns of one version that change the fit. Published tables carry others as mere labels."""
_MISSPELT = 0.9
"""The share of letters that match: a slip of one or two."""
_QUANTITATIVE = ("", "quantitative", "relative")
"""Of pyPESTO's `measurementType`. A relative reading has its scaling in the formula."""


def read_tables(index: Index, remarks: list[str]) -> Tables:
    tables = {}
    for kind, (required, *optional) in _DEFINED.items():
        paths = getattr(index, kind)
        if kind == "conditions" and index.version == 1:  # Its other columns are the model's IDs.
            tables[kind] = read_rows(paths, ["conditionId"], remarks)
        elif kind == "experiments" and index.version == 1:
            if paths:
                raise ValueError(
                    f"PEtab 1 has no experiments, so {paths[0].name} cannot be read. Set "
                    "format_version: 2.0.0, or remove that file from the list."
                )
            tables[kind] = []
        else:
            rows = read_rows(paths, required.split(), remarks)
            defined = f"{required} {optional[index.version - 1]}".casefold().split()
            for row in rows:
                _require_plain_reading(row)
            remarks += _ignored(rows, defined, index.version)
            tables[kind] = [
                replace(row, cells={k: v for k, v in row.cells.items() if k.casefold() in defined})
                for row in rows
            ]
    return Tables(**tables)


def _require_plain_reading(row: Row) -> None:
    if (kind := row.text("measurementType", "")).casefold() not in _QUANTITATIVE:
        raise row.error(
            "measurementType",
            f'"{kind}" readings are not part of PEtab, and their values would be scored as exact. '
            "For censored ones, use from_sbml and a censored distribution",
        )


def _ignored(rows: list[Row], defined: list[str], version: int) -> list[str]:
    filled = {
        column: row.path.name
        for row in rows
        for column in row.cells
        if column.casefold() not in defined
        and not _LABEL.fullmatch(column)
        and row.text(column, "")
    }
    present = {column.casefold() for row in rows for column in row.cells}
    absent = [column for column in defined if column not in present]
    for column, name in filled.items():
        if _DECISIVE.fullmatch(column):
            raise ValueError(
                f'The column "{column}" of {name} belongs to PEtab {3 - version}, and this problem '
                f"is version {version}. Convert it, or remove it."
            )
        if meant := difflib.get_close_matches(column.casefold(), absent, 1, _MISSPELT):
            raise ValueError(
                f'PEtab does not define the column "{column}" of {name}. Spell it as {meant[0]}, '
                "or end its name in Note if it only describes the rows."
            )
    return [
        f'The column "{column}" of {name} was ignored, since PEtab {version} does not define it.'
        for column, name in filled.items()
    ]
