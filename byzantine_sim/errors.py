"""The errors that a user sees as one message, with no traceback."""

import difflib
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from byzantine_sim.folders import is_ours


class InputError(ValueError):
    """A scenario, file, folder or cluster that cannot be used as given. Exit status 2."""


class RunError(RuntimeError):
    """A run that could not go on, and can be resumed. Exit status 1."""


class PluginError(Exception):
    """A plug-in broke its contract. The message says how, so no traceback goes with it."""


@contextmanager
def located(where: str) -> Iterator[None]:
    """Turn a ``ValueError`` into an ``InputError`` that starts with ``where``."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{where}: {str(error).rstrip('.')}.".replace("?.", "?")) from error


def suggestion(word: str, choices: Iterable[str], prefix: str = "") -> str:
    """The choice that was probably meant, or else all of them."""
    choices = list(choices)
    close = difflib.get_close_matches(word.strip().lower(), choices, n=1)
    if close:
        return f"Did you mean {prefix}{close[0]}?"
    return f"Choose from {', '.join(choices)}." if choices else "It takes none."


def import_extra(module: str, extra: str, user: str, kind: type[Exception]) -> Any:
    """A library that only some need, or an error of this kind with the line that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise kind(
            f"{user} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f"Run pip install 'byzantine-sim[{extra}]' to get it."
        ) from None


def causes(error: BaseException) -> list[BaseException]:
    """The error, the one that led to it, and so on."""
    chain = [error]
    while (earlier := chain[-1].__cause__ or chain[-1].__context__) and earlier not in chain:
        chain.append(earlier)
    return chain


def describe(error: BaseException) -> str:
    """The traceback, from the first frame of the user's code if there is one."""
    if isinstance(error, PluginError):
        return str(error)
    report = traceback.TracebackException.from_exception(error)
    ours = [i for i, at in enumerate(report.stack) if is_ours(at.filename)]
    if ours and ours[-1] + 1 < len(report.stack):
        report.stack = traceback.StackSummary.from_list(report.stack[ours[-1] + 1 :])
    return "".join(report.format()).rstrip()
