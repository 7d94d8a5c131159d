"""What every model offers the layers above it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from imisjax.models.prior import Prior


@dataclass(frozen=True)
class Program:
    """A pure function `function(shared, *point)` of one point, to be run on many.

    Attributes:
        function: Defined at module level, so that its compiled form is found again.
        attempts: The `shared` pytree. Given several, the function's last output says that it
            gave up, and such points run again with the next, more patient one.
        widths: For each of `point`'s arguments, its shape and dtype.
        block: How many points one CPU core should take at once.
        use: How hard it will be run, which decides how long its compiling may take.
    """

    function: Callable[..., tuple[Any, ...]]
    attempts: tuple[Any, ...]
    widths: tuple[Any, ...]
    block: int
    use: Literal["heavy", "moderate", "light"] = "moderate"


class AbstractModel:
    """A prior and a likelihood. A program that is None is something the model cannot do."""

    prior: Prior

    def likelihood(self) -> Program | None:
        """values -> (log likelihood, out of steps)."""
        return None

    def gradient(self) -> Program | None:
        """x -> (log posterior, gradient, ...)."""
        return None

    def curvature(self) -> Program | None:
        """x -> (log posterior, gradient, a cheap stand-in for the negative Hessian, ...)."""
        return None

    def hessian(self) -> Program | None:
        """x -> (log posterior, gradient, negative Hessian, ...)."""
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(p.name for p in self.prior.layout.parameters)})"


def block_for(wanted: int, numbers_each: float) -> int:
    """`wanted` points, halved until an array of `numbers_each` for each fits in 32 MiB."""
    while wanted > 1 and wanted * numbers_each > 2**22:
        wanted //= 2
    return max(wanted, 1)


def require_callable(**functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}.")


def require_count(minimum: int = 1, **counts: Any) -> None:
    for name, count in counts.items():
        if isinstance(count, bool) or not hasattr(count, "__index__") or count < minimum:
            raise ValueError(f"{name} must be a whole number of at least {minimum}, not {count!r}.")
