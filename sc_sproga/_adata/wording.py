"""How messages name things: lists of names, and arguments as Python or the command spells them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import Any

_MOST_LISTED = 8

_uses_flags: ContextVar[bool] = ContextVar("uses_flags", default=False)


@contextmanager
def as_flags() -> Iterator[None]:
    """Let the messages of the enclosed work name the command's flags."""
    token = _uses_flags.set(True)
    try:
        yield
    finally:
        _uses_flags.reset(token)


def option(name: str, value: Any = None) -> str:
    """Such as `min_counts=500` in Python, and `--min-counts 500` in the command."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return either(name, flag)
    return either(f"{name}={value!r}", flag if value is True else f"{flag} {value!r}")


def either(in_python: str, in_the_command: str) -> str:
    return in_the_command if _uses_flags.get() else in_python


def listing(names: Iterable[Any], most: int = _MOST_LISTED) -> str:
    shown = [repr(str(name)) for name in islice(names, most + 1)]
    return ", ".join(shown[:most]) + ", …" * (len(shown) > most)


def as_names(given: Any) -> list[str]:
    """One label or several, as text and without repeats. A set has no order, so it is sorted."""
    several = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    names = list(dict.fromkeys(map(str, several)))
    return sorted(names) if isinstance(given, set | frozenset) else names


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 cell" and "2,500 cells"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def percent(share: float) -> str:
    """Such as "12.5%", and "0.04%" for a share that would be rounded to nothing."""
    return f"{100 * share:.1g}%" if 1e-6 < share < 0.001 else f"{share:.1%}"
