"""One line of progress, on a terminal or in a notebook."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from imisjax.tracing import news

_QUIET_SECONDS = 2.0
"""Between two reports from within one step."""

Show = Callable[[str, dict[str, Any], float], None]


def in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


@contextlib.contextmanager
def progress_line(method: str, wanted: bool | None) -> Iterator[Show]:
    """A function to call with the next stage, the history's last row, and any shortfall."""
    began: dict[str, float] = {}

    def text(stage: str, row: dict[str, Any], shortfall: float) -> str:
        left = (shortfall - 1) * (time.monotonic() - began.setdefault(stage, time.monotonic()))
        return (
            f"{method}: {stage}, step {row['iteration'] + 1}, {row['n_evaluations']:,} calls, "
            f"ESS {row['ess']:,.0f}, log evidence {row['log_evidence']:.2f}"
        ) + (f", about {_roughly(left)} left" if left >= 1 else "")

    with _line(f"{method}: compiling", wanted) as write:
        last = time.monotonic()

        def tell(words: str) -> None:
            nonlocal last
            if time.monotonic() > last + _QUIET_SECONDS:
                write(f"{method}: {words}")
                last = time.monotonic()

        with news.listening(tell):
            yield lambda *latest: write(text(*latest))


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
