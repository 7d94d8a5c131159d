"""Loops and branches in LLVM's language."""

import contextlib
from collections.abc import Iterator
from typing import Any


class Code:
    """Structured control flow, as text."""

    def __init__(self) -> None:
        self.lines = ["entry:"]
        self.label = "entry"

    def __call__(self, text: str) -> str:
        self.lines.append(f"%d{len(self.lines)} = {text}")
        return f"%d{len(self.lines) - 1}"

    def do(self, text: str) -> None:
        self.lines.append(text)

    def enter(self, label: str, by: str | None = None) -> None:
        self.lines += [by or f"br label %{label}", f"{label}:"]
        self.label = label

    def at(self, base: str, index: Any) -> str:
        return self(f"getelementptr i64, ptr {base}, i64 {index}")

    def get(self, kind: str, base: str, index: Any) -> str:
        return self(f"load {kind}, ptr {self.at(base, index)}")

    def put(self, kind: str, base: str, index: Any, value: Any) -> None:
        self.do(f"store {kind} {value}, ptr {self.at(base, index)}")

    def affine(self, index: Any, stride: Any, offset: Any) -> str:
        return self(f"add i64 {self(f'mul i64 {index}, {stride}')}, {offset}")

    @contextlib.contextmanager
    def when(self, condition: str) -> Iterator[None]:
        n = len(self.lines)
        self.enter(f"then{n}", f"br i1 {condition}, label %then{n}, label %after{n}")
        yield
        self.enter(f"after{n}")

    @contextlib.contextmanager
    def loop(self, start: Any = 0, update: str = "add i64 @, 1") -> Iterator[tuple[str, Any]]:
        """Yields a running value, and a function that leaves unless its condition holds."""
        n = len(self.lines)
        before = self.label
        self.enter(f"head{n}")
        value = self(f"phi i64 [{start}, %{before}], [%next{n}, %latch{n}]")

        def go_on_if(condition: str) -> None:
            label = f"body{len(self.lines)}"
            self.enter(label, f"br i1 {condition}, label %{label}, label %exit{n}")

        yield value, go_on_if
        self.enter(f"latch{n}")
        less = self(f"sub i64 {value}, 1")
        self.do(f"%next{n} = {update.replace('@', value).replace('#', less)}")
        self.enter(f"exit{n}", f"br label %head{n}")

    @contextlib.contextmanager
    def each(self, stop: Any, start: Any = 0) -> Iterator[str]:
        with self.loop(start) as (index, go_on_if):
            go_on_if(self(f"icmp slt i64 {index}, {stop}"))
            yield index

    @contextlib.contextmanager
    def each_bit(self, mask: str, width: int) -> Iterator[str]:
        if width == 1:  # A constant index lets the slots live in registers.
            with self.when(self(f"icmp ne i64 {mask}, 0")):
                yield "0"
            return
        with self.loop(mask, "and i64 @, #") as (left, go_on_if):
            go_on_if(self(f"icmp ne i64 {left}, 0"))
            yield self(f"call i64 @llvm.cttz.i64(i64 {left}, i1 true)")
