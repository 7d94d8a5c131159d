"""One line of progress, on a terminal or in a notebook."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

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

    opening, on_terminal = f"{method}: compiling", sys.stderr is not None and sys.stderr.isatty()
    if wanted is False or not (wanted or on_terminal or in_notebook()):
        yield lambda stage, row: None
    elif in_notebook():
        from IPython.display import display

        handle = display({"text/plain": opening}, raw=True, display_id=True)
        try:
            yield lambda *news: handle.update({"text/plain": text(*news)}, raw=True)
        finally:
            handle.update({"text/plain": ""}, raw=True)
    elif on_terminal:
        from rich.console import Console

        with Console(stderr=True).status(opening) as status:
            yield lambda *news: status.update(text(*news))
    else:
        yield lambda *news: print(text(*news), file=sys.stderr)
