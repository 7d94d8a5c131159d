"""The YAML file that names a problem's other files."""

import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

from imisjax.formats.files import missing_extra, read_text

try:
    import yaml
except ImportError as error:
    raise missing_extra("PyYAML") from error


_MOST_DEPTH = 30


class Index(NamedTuple):
    version: int
    model: Path
    parameters: list[Path]
    observables: list[Path]
    measurements: list[Path]
    conditions: list[Path]
    experiments: list[Path]
    mappings: list[Path]
    path: Path

    @property
    def files(self) -> list[Path]:
        tables = self.parameters + self.observables + self.measurements
        return [self.path, self.model, *tables, *self.conditions, *self.experiments, *self.mappings]


def read_index(path: Path) -> Index:
    """`path` may be a folder that holds one problem."""
    if path.is_dir():
        found = [p for p in sorted(path.glob("*.y*ml")) if "format_version" in read_text(p)]
        if len(found) != 1:
            raise ValueError(f"{path} holds {len(found)} PEtab problems. Name one YAML file.")
        path = found[0]
    try:
        text = read_text(path, 2**20)
        _check_yaml(text)
        index = yaml.safe_load(text)
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"{path} cannot be read as YAML: {error}. Correct it.") from None

    def refusal(reason: str) -> ValueError:
        return ValueError(f"{path} cannot be taken: {reason}.")

    if not isinstance(index, dict) or "format_version" not in index:
        raise refusal("it has no format_version. Name the YAML file of a PEtab problem")
    if (version := str(index["format_version"]).split(".")[0]) not in ("1", "2"):
        raise refusal(f"it is PEtab version {version}, and only 1 and 2 are supported")
    if extensions := _required(index.get("extensions") or {}):
        raise refusal(
            f"PEtab extensions are not supported, and it uses {', '.join(map(str, extensions))}"
        )
    problems = index.get("problems") or [{}]
    if not isinstance(problems, list) or len(problems) != 1 or not isinstance(problems[0], dict):
        raise refusal("several problems in one file are not supported. Keep one")
    index |= problems[0]

    def files(*keys: str, needed: bool = False) -> list[Path]:
        names: Any = next((index[key] for key in keys if index.get(key)), [])
        names = names if isinstance(names, list) else [names]
        if (needed and not names) or not all(isinstance(name, str) for name in names):
            raise refusal(f"it must list its {keys[0]}")
        if any("://" in name for name in names):
            raise refusal(f"its {keys[0]} are web addresses. Download them, and name the files")
        return [path.parent / name.replace("\\", "/") for name in names]

    models = index.get("model_files")
    for model in models.values() if isinstance(models, dict) else ():
        language = str(model.get("language") if isinstance(model, dict) else None)
        if language.lower() != "sbml":
            name = "PySB" if language.lower() == "pysb" else language
            raise refusal(f"its model is in {name}, and only SBML is supported. Export it as SBML")
        index["sbml_files"] = [*index.get("sbml_files", []), model.get("location")]
    if len(sbml := files("sbml_files", needed=True)) > 1:
        raise refusal("several models in one problem are not supported. Keep one")
    return Index(
        version=int(version),
        model=sbml[0],
        parameters=files("parameter_files", "parameter_file", needed=True),
        observables=files("observable_files", needed=True),
        measurements=files("measurement_files", needed=True),
        conditions=files("condition_files"),
        experiments=files("experiment_files"),
        mappings=files("mapping_files"),
        path=path,
    )


def _check_yaml(text: str) -> None:
    """Brackets are counted first, since PyYAML's scanner takes the square of their depth."""
    too_deep = yaml.YAMLError(f"it is nested deeper than the limit of {_MOST_DEPTH}")
    brackets = (1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", text))
    if max(itertools.accumulate(brackets, lambda a, b: max(a + b, 0)), default=0) > _MOST_DEPTH:
        raise too_deep
    depth = 0
    for event in yaml.parse(text):
        if isinstance(event, yaml.AliasEvent):
            raise yaml.YAMLError("aliases are not supported")
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > _MOST_DEPTH:
            raise too_deep


def _required(extensions: Any) -> list[Any]:
    """One that says `required: false` leaves the problem's mathematics alone."""
    if not isinstance(extensions, dict):
        return extensions if isinstance(extensions, list) else [extensions]
    return [
        name
        for name, about in extensions.items()
        if not (isinstance(about, dict) and about.get("required") is False)
    ]
