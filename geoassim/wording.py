"""A message's cure, in the words of the interface that was used: Python or the command line."""

import json
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_AT_COMMAND_LINE = ContextVar("at_command_line", default=False)
# Options that are named otherwise than their keyword.
_OPTIONS = {"columns": "column"}


@contextmanager
def at_command_line() -> Iterator[None]:
    token = _AT_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _AT_COMMAND_LINE.reset(token)


def either(python: str, command: str) -> str:
    """The text that suits the interface in use."""
    return command if _AT_COMMAND_LINE.get() else python


def option(keyword: str, value: object = None) -> str:
    """A keyword or its option, ready to be typed. A mapping's entries are NAME=VALUE options.

    >>> option("error"), option("columns", {"value": "O3 max"})
    ('error=', 'columns={"value": "O3 max"}')
    >>> with at_command_line():
    ...     option("error"), option("columns", {"value": "O3 max"})
    ('--error', "--column 'value=O3 max'")
    """
    flag = f"--{_OPTIONS.get(keyword, keyword.replace('_', '-'))}"
    if value is None:
        return either(f"{keyword}=", flag)
    texts = [f"{k}={v}" for k, v in value.items()] if isinstance(value, Mapping) else [str(value)]
    literal = json.dumps(value, ensure_ascii=False) if isinstance(value, str | dict) else value
    return either(f"{keyword}={literal}", " ".join(f"{flag} {shlex.quote(t)}" for t in texts))
