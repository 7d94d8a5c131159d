"""The text of a model's files, within stated limits."""

from pathlib import Path

from imisjax.tables.sources import decode

MAX_BYTES = 32 * 2**20


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    if path.stat().st_size > limit:
        raise ValueError(
            f"{path} is larger than the limit of {limit // 2**20} MiB. Check the file."
        )
    return decode(path, path.read_bytes())


def missing_extra(package: str) -> ImportError:
    return ImportError(
        f"Reading SBML and PEtab needs {package}. Install imisjax with its petab extra: in a "
        'clone, pip install ".[petab]".'
    )
