"""Print the newest Python on the PATH or under pyenv, which may be this one."""

import os
import re
import subprocess
import sys
from pathlib import Path

pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
found = [
    (int(match[1]), path)
    for folder in folders
    for path in folder.glob("python3.*")
    if (match := re.fullmatch(r"python3\.(\d+)", path.name))
]
newer = (path for minor, path in sorted(found, reverse=True) if minor > sys.version_info.minor)


def can_make_environments(python: Path) -> bool:
    return subprocess.run([python, "-c", "import ensurepip"], capture_output=True).returncode == 0


print(next(filter(can_make_environments, newer), sys.executable))
