"""Results on disk, as netCDF groups.

`posterior` and `prior` follow ArviZ's layout. `particles`, `weights`, `modes`, `history` and
`candidates` hold the rest, and the root's attribute `imisjax` holds the scalars as JSON. Each
variable's attribute `name` is its true name, since netCDF does not allow every one.

Version 2 added derived quantities, which lie in `posterior` and are listed in the JSON, and three
more entries there. A file of version 1 gets the defaults of `Result` for those. In version 3 the
JSON is strict, so a number that is not finite is written as `{"float": "nan"}`. Version 4 added
the group `best`; a population's `effects`, which lie in `posterior` too, and its `experiments`;
and files that hold a `Fit`, in the groups `point`, `derived`, `effects`, `starts` and `prior`.
Version 5 gave a `Fit` its `experiments`, and its standard errors in the JSON.
"""

import contextlib
import json
import os
import re
import secrets
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

FORMAT_VERSION = 5
_SAMPLES = {"posterior": "draws", "prior": "prior_draws"}
_TABLES = ("history", "candidates", "experiments")
_OF_A_FIT = ("point", "derived", "effects")
_IN_GROUPS = {
    *_SAMPLES.values(),
    *_TABLES,
    "particles",
    "log_weights",
    "draw_modes",
    "modes",
    "derived",
    "effects",
    "best",
}


def require_writable(path: str | os.PathLike[str], purpose: str) -> None:
    """Fail now, and not after the run."""
    path = Path(path)
    if path.exists() and not path.is_file():
        raise IsADirectoryError(f"The {purpose} path {path} is not a file. Name a file.")
    try:
        (trial := _beside(path)).touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise type(error)(
            f"The {purpose} cannot be written to {path}: {error.strerror}. Choose a folder that "
            "exists and that you may write to."
        ) from None


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that replaces `path` once it is whole and on disk."""
    path = Path(os.path.realpath(path))
    temporary = _beside(path)
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")


def as_tree(parts: Mapping[str, Any]) -> Any:
    modes = parts["modes"]
    posterior = parts["draws"] | parts["derived"] | parts["effects"]
    samples = {"posterior": posterior, "prior": parts["prior_draws"]}
    groups = {group: chain_of(sample) for group, sample in samples.items()}
    groups |= {name: dataset_of(dict(parts[name].items()), "row") for name in _TABLES}
    groups["particles"] = dataset_of(parts["particles"], "particle")
    groups["weights"] = dataset_of({"log_weights": parts["log_weights"]}, "particle")
    groups["sample_stats"] = dataset_of({"mode": parts["draw_modes"][None]}, "chain", "draw")
    locations = {name: np.array([mode.location[name] for mode in modes]) for name in parts["draws"]}
    groups["modes"] = dataset_of(locations, "mode")

    header = {name: value for name, value in parts.items() if name not in _IN_GROUPS}
    header["modes"] = [{k: v for k, v in vars(mode).items() if k != "location"} for mode in modes]
    header |= {"derived": list(parts["derived"]), "effects": list(parts["effects"])}
    if (best := parts["best"]) is not None:
        groups["best"] = dataset_of(best.point)
        header["best"] = best.log_likelihood
    return _tree(header, groups)


def fit_as_tree(parts: Mapping[str, Any]) -> Any:
    header = dict(parts)
    groups = {name: dataset_of(header.pop(name)) for name in _OF_A_FIT}
    for name in ("starts", "experiments"):
        groups[name] = dataset_of(dict(header.pop(name).items()), "row")
    groups["prior"] = chain_of(header.pop("prior_draws"))
    return _tree(header, groups)


def _tree(header: dict[str, Any], groups: dict[str, Any]) -> Any:
    import xarray

    root = xarray.Dataset(
        attrs={"format_version": FORMAT_VERSION, "imisjax": json.dumps(_strict(header))}
    )
    return xarray.DataTree.from_dict({"/": root} | groups)


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return {"float": str(value)} if isinstance(value, float) and not np.isfinite(value) else value


def _from_strict(entry: dict[str, Any]) -> Any:
    return float(entry["float"]) if entry.keys() == {"float"} else entry


def write(tree: Any, path: str | os.PathLike[str]) -> None:
    require_writable(path, "result")
    with atomic_write(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    import xarray

    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    try:
        with xarray.open_datatree(path, engine="h5netcdf", decode_cf=False) as tree:
            if (version := int(tree.attrs["format_version"])) <= FORMAT_VERSION:
                return _parts(tree)
    except (BlockingIOError, PermissionError) as error:
        raise type(error)(
            f"{path} cannot be opened: another program holds it, or you may not read it. Close it "
            "there, or load a copy."
        ) from error
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{path} is cut off, damaged or not an imisjax result. Pass a file that "
            "Result.save() or --out wrote."
        ) from error
    raise ValueError(
        f"{path} has format version {version}, newer than this imisjax can read "
        f"({FORMAT_VERSION}). Upgrade imisjax."
    )


def _parts(tree: Any) -> dict[str, Any]:
    parts = json.loads(tree.attrs["imisjax"], object_hook=_from_strict)
    for group in _SAMPLES.keys() & tree.children.keys():
        parts[_SAMPLES[group]] = {name: values[0] for name, values in _arrays(tree[group]).items()}
    parts |= {k: pd.DataFrame(_arrays(tree[k]) or None) for k in (*_TABLES, "starts") if k in tree}
    if "point" in tree.children:
        return parts | {name: _point(tree[name]) for name in _OF_A_FIT}
    for part in ("derived", "effects"):
        parts[part] = {name: parts["draws"].pop(name) for name in parts.get(part, ())}
    if "best" in parts:
        parts["best"] = {"point": _point(tree["best"]), "log_likelihood": parts["best"]}
    parts |= _arrays(tree["weights"]) | {"particles": _arrays(tree["particles"])}
    parts["draw_modes"] = _arrays(tree["sample_stats"])["mode"][0]
    locations = _arrays(tree["modes"])
    for i, mode in enumerate(parts["modes"]):
        mode["location"] = {k: v[i] if v.ndim > 1 else v[i].item() for k, v in locations.items()}
        mode["found_by"] = tuple(mode["found_by"])
    return parts


def _point(group: Any) -> dict[str, Any]:
    return {name: value if value.ndim else value.item() for name, value in _arrays(group).items()}


def chain_of(sample: Mapping[str, np.ndarray]) -> Any:
    """Draws by name, as a dataset of one chain."""
    return dataset_of({name: values[None] for name, values in sample.items()}, "chain", "draw")


def dataset_of(arrays: Mapping[str, Any], *leading: str) -> Any:
    import xarray

    variables: dict[str, Any] = {}
    for name, values in arrays.items():
        values = np.asarray(values)
        key = re.sub(r"[/\x00-\x1f]|^[\W_]|\s$", "_", name) or "_"
        while key in (*leading, *variables) or re.search(r"_dim_\d+$", key):
            key += "_"
        own = [f"{key}_dim_{axis}" for axis in range(values.ndim - len(leading))]
        values = values.astype(str) if values.dtype == object else values
        variables[key] = ((*leading, *own), values, {"name": json.dumps(name)})
    dataset = xarray.Dataset(variables)
    if leading == ("chain", "draw"):
        return dataset.assign_coords({axis: np.arange(n) for axis, n in dataset.sizes.items()})
    return dataset


def _arrays(group: Any) -> dict[str, np.ndarray]:
    arrays = {json.loads(v.attrs["name"]): v.to_numpy() for v in group.data_vars.values()}
    return {k: v.astype(str) if v.dtype == object else v for k, v in arrays.items()}
