"""Start ``slantrt serve`` with the command line of the reference MRD server.

Neurodesk's packager replaces an image's command with one that runs this file as
``/opt/code/python-ismrmrd-server/main.py -v -H=0.0.0.0 -p=9002 -l=LOG``.
"""

from __future__ import annotations

import argparse
import io
import logging
import sys
from pathlib import Path
from typing import TextIO

from slantrt.cli.main import main as slantrt_main


class Tee(io.TextIOBase):
    """A text stream that writes to several others, and flushes them at once."""

    def __init__(self, *streams: TextIO) -> None:
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
            stream.flush()
        return len(text)


def copy_messages_to(log: Path) -> None:
    """Append all later messages to a file. A console is still served if that is not possible."""
    try:
        log.parent.mkdir(parents=True, exist_ok=True)
        sys.stderr = Tee(sys.stderr, log.open("a", encoding="utf-8"))
    except OSError as error:
        print(f"slantrt: cannot write {log} ({error}); logging to stderr only", file=sys.stderr)


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Serve a scanner console. Other options are passed to slantrt serve.",
        allow_abbrev=False,
    )
    parser.add_argument("-H", "--host", default="127.0.0.1", help="the address to listen on")
    parser.add_argument("-p", "--port", default="9002", help="the port to listen on")
    parser.add_argument("-l", "--logfile", type=Path, help="append messages to this file too")
    parser.add_argument("-v", "--verbose", action="store_true", help="log what the library does")
    # Earlier versions of the packager pass these too.
    parser.add_argument("-r", "--crlf", action="store_true", help="has no effect")
    parser.add_argument("-s", "--savedata", action="store_true", help="has no effect")
    parser.add_argument("-S", "--savedataFolder", metavar="FOLDER", help="has no effect")
    arguments, others = parser.parse_known_args()

    if arguments.logfile:
        copy_messages_to(arguments.logfile)
    if arguments.savedata:
        print("slantrt: -s has no effect; received images are never saved", file=sys.stderr)
    if arguments.verbose:
        logging.basicConfig(format="%(asctime)s %(name)s: %(message)s")
        logging.getLogger("slantrt").setLevel(logging.INFO)
    sys.argv[1:] = ["serve", "--host", arguments.host, "--port", arguments.port, *others]
    slantrt_main()


if __name__ == "__main__":
    main()
