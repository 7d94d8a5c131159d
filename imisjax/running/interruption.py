"""What a run that Ctrl-C stopped had found."""

import contextlib
from collections.abc import Callable, Iterator

from imisjax.results.fit import Fit
from imisjax.results.result import Result

_so_far: Result | Fit | None = None


def interrupted() -> Result | Fit | None:
    """What the latest call of `sample` or `optimize` had found, if Ctrl-C stopped it; or None."""
    return _so_far


def forget() -> None:
    global _so_far
    _so_far = None


@contextlib.contextmanager
def keeping(so_far: Callable[[], Result | Fit | None]) -> Iterator[None]:
    global _so_far
    try:
        yield
    except KeyboardInterrupt as interrupt:
        with contextlib.suppress(ValueError):  # It had found nothing with a likelihood.
            _so_far = so_far()
        if _so_far is not None:
            interrupt.add_note("imisjax.interrupted() returns the result so far.")
        raise
