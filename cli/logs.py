"""--verbose and --debug: showing the library's log on stderr."""

from __future__ import annotations

import argparse
import contextlib
import logging
from argparse import Namespace
from collections.abc import Iterator

from .display import Display


def add_logging_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags. They have no default, so that they may stand before or after the command."""
    for flag, purpose in (
        ("--verbose", "say what is being done, and why"),
        ("--debug", "as --verbose, with more detail and the traceback of every error"),
    ):
        parser.add_argument(flag, action="store_true", default=argparse.SUPPRESS, help=purpose)


class _Handler(logging.Handler):
    def __init__(self, display: Display) -> None:
        super().__init__()
        self._display = display

    def emit(self, record: logging.LogRecord) -> None:
        self._display.say(f"{record.levelname.lower()}: {record.getMessage()}")
        if record.exc_info:
            for line in logging.Formatter().formatException(record.exc_info).splitlines():
                self._display.say(line)


@contextlib.contextmanager
def showing_log(args: Namespace, display: Display) -> Iterator[None]:
    """Show as much of the log as the flags ask for, while the block runs."""
    level = logging.DEBUG if "debug" in args else logging.INFO if "verbose" in args else None
    with contextlib.ExitStack() as stack:
        if level is not None:
            logger, handler = logging.getLogger("slantrt"), _Handler(display)
            stack.callback(logger.setLevel, logger.level)
            stack.callback(logger.removeHandler, handler)
            logger.setLevel(level)
            logger.addHandler(handler)
        yield
