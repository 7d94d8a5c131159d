"""One line of progress, on a terminal or in a notebook."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from imisjax.tracing import news

_QUIET_SECONDS = 2.0
"""Between two reports from within one step."""

Show = Callable[[str, dict[str, Any]], None]


def in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


@contextlib.contextmanager
def progress_line(method: str, wanted: bool | None) -> Iterator[Show]:
    """A function to call with the next stage and the latest row of the history."""

    def text(stage: str, row: dict[str, Any]) -> str:
        return (
            f"{method}: {stage}, step {row['iteration'] + 1}, {row['n_evaluations']:,} calls, "
            f"ESS {row['ess']:,.0f}, log evidence {row['log_evidence']:.2f}"
        )

    with _line(f"{method}: compiling", wanted) as write:
        last = time.monotonic()

        def tell(words: str) -> None:
            nonlocal last
            if time.monotonic() > last + _QUIET_SECONDS:
                write(f"{method}: {words}")
                last = time.monotonic()

        with news.listening(tell):
            yield lambda stage, row: write(text(stage, row))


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
