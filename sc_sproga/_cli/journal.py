"""What the command says as it goes, kept for the result and its report."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import click

_ARGUMENTS = re.compile(r"(?:(?<=[Pp]ass )|(?<=or ))(use_rep|batch_key|key_added)\b(=(?=['\"]))?")


@dataclass
class Journal:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    subject: str = ""
    """What comes before each sentence while one of several inputs is read."""

    def say(self, *notes: str) -> None:
        for note in dict.fromkeys(notes):
            self.notes.append(self.subject + note)
            click.echo(self.notes[-1])

    def warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        """On one line, and with the command's flags in place of Python's arguments."""
        text = _ARGUMENTS.sub(
            lambda found: "--" + found[0].replace("_", "-").replace("=", " "), _one_line(message)
        )
        if self.subject + text not in self.warnings:
            self.warnings.append(self.subject + text)
            click.echo(f"Warning: {self.warnings[-1]}", err=True)

    @contextmanager
    def collecting(self) -> Iterator[list[str]]:
        """Say whatever is appended to the yielded list."""
        notes: list[str] = []
        yield notes
        self.say(*notes)


@contextmanager
def one_line_messages() -> Iterator[Journal]:
    journal = Journal()
    with warnings.catch_warnings():
        warnings.showwarning = journal.warn
        warnings.simplefilter("always", UserWarning)  # these are the command's own words
        warnings.simplefilter("ignore", FutureWarning)  # of other libraries, and not about the data
        try:
            yield journal
        except (ValueError, KeyError, TypeError, OSError, MemoryError, RuntimeError) as error:
            message = _one_line(error.args[0] if isinstance(error, KeyError) else error)
            named = message if journal.subject[:-2] in message else journal.subject + message
            raise click.ClickException(named or "Out of memory.") from error


def _one_line(message: object) -> str:
    return " ".join(str(message).split())
