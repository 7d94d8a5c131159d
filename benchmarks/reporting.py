"""Tables as Markdown and CSV, and the machine they came from."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import pandas as pd

OUTPUT = Path(__file__).parent / "output"


def machine():
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    software = f"Python {platform.python_version()}, jax {version('jax')}"
    return f"{cores} cores, {platform.machine()}, {software}"


def markdown(table):
    lines = [
        list(table.columns),
        ["---"] * table.shape[1],
        *table.fillna("").astype(str).to_numpy(),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def publish(rows, name, folder=OUTPUT, note=""):
    """`rows` may be a generator, whose rows are then also printed as they come."""
    rows = (
        rows
        if isinstance(rows, list | pd.DataFrame)
        else [print(row, flush=True) or row for row in rows]
    )
    table, folder = pd.DataFrame(rows), Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    text = f"{markdown(table)}\n\n{note}{' ' * bool(note)}Machine: {machine()}.\n"
    table.to_csv(folder / f"{name}.csv", index=False)
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    print(text, flush=True)


def cpu_seconds():
    """Of this process, and of its workers that have ended."""
    return sum(os.times()[:4])


def in_a_process(module, *arguments, program=(sys.executable, "-m")):
    """Its last line of output as JSON, and what it took with nothing cached. The CPU time includes
    that of any workers."""
    with tempfile.TemporaryDirectory() as cache:
        before = cpu_seconds()
        began = time.perf_counter()
        done = subprocess.run(
            [*program, *map(str, (module, *arguments))],
            env=os.environ | {"IMISJAX_CACHE": cache},
            stdout=subprocess.PIPE,
            check=True,
        )
        seconds = time.perf_counter() - began
    used = cpu_seconds() - before
    times = {"seconds": round(seconds), "CPU seconds": round(used)}
    return json.loads(done.stdout.splitlines()[-1]), times
