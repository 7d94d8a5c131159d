"""One line of progress, on a terminal or in a notebook."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from imisjax.tracing import news

_QUIET_SECONDS = 2.0
"""Between two reports from within one step."""


class ProgressLine:
    def __init__(self, job: str, write: Callable[[str], Any]) -> None:
        self._job = job
        self._write = write
        self._last = time.monotonic()
        self._began: dict[str, float] = {}

    def say(self, words: str) -> None:
        self._write(f"{self._job}: {words}")
        self._last = time.monotonic()

    def mention(self, words: str) -> None:
        if time.monotonic() > self._last + _QUIET_SECONDS:
            self.say(words)

    def show(self, stage: str, row: dict[str, Any], shortfall: float) -> None:
        """A sampler's next stage, the last row of its history, and any shortfall."""
        now = time.monotonic()
        left = (shortfall - 1) * (now - self._began.setdefault(stage, now))
        self.say(
            f"{stage}, step {row['iteration'] + 1}, {row['n_evaluations']:,} calls, "
            f"ESS {row['ess']:,.0f}, log evidence {row['log_evidence']:.2f}"
            + (f", about {_roughly(left)} left" if left >= 1 else "")
        )


def in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


@contextlib.contextmanager
def progress_line(job: str, wanted: bool | None) -> Iterator[ProgressLine]:
    with _line(f"{job}: compiling", wanted) as write:
        line = ProgressLine(job, write)
        with news.listening(line.mention):
            yield line


def _roughly(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.0f} h"


@contextlib.contextmanager
def _line(opening: str, wanted: bool | None) -> Iterator[Callable[[str], Any]]:
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if wanted is False or not (wanted or on_terminal or in_notebook()):
        yield lambda text: None
    elif in_notebook():
        from IPython.display import display

        handle = display({"text/plain": opening}, raw=True, display_id=True)
        try:
            yield lambda text: handle.update({"text/plain": text}, raw=True)
        finally:
            handle.update({"text/plain": ""}, raw=True)
    elif on_terminal:
        from rich.console import Console

        with Console(stderr=True).status(opening) as status:
            yield status.update
    else:
        yield lambda text: print(text, file=sys.stderr)
