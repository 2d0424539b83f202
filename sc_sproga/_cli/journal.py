"""The command's notes and warnings, which are printed and also stored in the result."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import click


@dataclass
class Journal:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    """The files that were asked for, and could not be made."""

    def say(self, note: str) -> None:
        self.notes.append(note)
        echo(note)

    def warn(self, message: Warning | str) -> None:
        if (text := _one_line(message)) not in self.warnings:
            self.warnings.append(text)
            echo(f"Warning: {text}", err=True)

    @contextmanager
    def attempting(self, what: str, *, was_asked_for: bool = False) -> Iterator[None]:
        """Note an error in a summary, table or picture, and go on, so that the result is saved."""
        try:
            yield
        except Exception as error:
            message = f"Could not make {what}: {_explained(error)}"
            (self.failures.append if was_asked_for else self.warn)(message)


def echo(line: str, *, err: bool = False) -> None:
    with suppress(OSError):  # a closed pipe, as after `head`, must not stop the work
        click.echo(line, err=err)


@contextmanager
def one_line_messages() -> Iterator[Journal]:
    """Print each note, warning and error on one line, with flags in place of Python's arguments."""
    from .._adata.reporting import listening
    from .._adata.wording import as_flags
    from ..core import checks

    journal = Journal()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if checks.is_noted(message):
            journal.warn(message)
        else:  # a library's warning is printed, but kept out of the result and the report
            echo(f"Warning: {_one_line(message)}", err=True)

    with warnings.catch_warnings(), checks.noting_warnings(), as_flags(), listening(journal.say):
        warnings.showwarning = show
        warnings.simplefilter("always", UserWarning)
        for category in (FutureWarning, DeprecationWarning):  # meant for programmers
            warnings.simplefilter("ignore", category)
        try:
            yield journal
        except (ValueError, KeyError, TypeError, OSError, MemoryError, RuntimeError) as error:
            raise click.ClickException(_explained(error)) from error
    if journal.failures:
        raise click.ClickException(" ".join(journal.failures))


def _explained(error: Exception) -> str:
    message = _one_line(error.args[0] if isinstance(error, KeyError) and error.args else error)
    return message or ("Out of memory." if isinstance(error, MemoryError) else repr(error))


def _one_line(message: object) -> str:
    return " ".join(str(message).split())
