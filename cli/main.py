"""The entry point: from arguments to a command, and from errors to exit codes."""

from __future__ import annotations

import os
import signal
import sys
import warnings
from collections.abc import Sequence

from ..core.errors import InputError, SlantError
from .arguments import parser
from .display import Display


def execute(arguments: Sequence[str] | None = None) -> int:
    args, display = parser().parse_args(arguments), Display()
    try:
        return int(args.execute(args, display))
    except SlantError as error:
        display.say(f"slantrt: error: {error}")
        return 2 if isinstance(error, InputError) else 1
    finally:
        display.close()


def main() -> None:
    # NumPy's matrices here are tiny, and its idle threads would spin on the networks' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if not sys.warnoptions:
        warnings.simplefilter("ignore")  # libraries' remarks; ours are in the run record
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        code = execute()
    except KeyboardInterrupt:
        print("slantrt: interrupted", file=sys.stderr, flush=True)
        os._exit(1)  # files are cleaned up by now; an engine may still be building
    except BrokenPipeError:
        os._exit(1)
    sys.exit(code)
