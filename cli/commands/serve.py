"""Segment images that a scanner console sends over MRD."""

from __future__ import annotations

import argparse
import contextlib
from argparse import Namespace

from ...core.errors import require
from ..display import Display
from ..options import (
    add_model_options,
    model_options,
    positive,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--host", default="127.0.0.1", help="default: this machine only")
    parser.add_argument("--port", type=int, default=9002)
    parser.add_argument("--max-connections", type=positive, default=4, metavar="N")
    parser.add_argument(
        "--max-size", type=positive, default=1024, metavar="MB", help="a connection"
    )
    parser.add_argument("--idle-timeout", type=positive, default=900, metavar="SECONDS")
    add_model_options(parser)


def execute(args: Namespace, display: Display) -> int:
    require("ismrmrd", "console", "slantrt serve")
    from ...api.segmenter import Segmenter
    from ...servers.mrd import MrdServer

    limits = {
        "max_connections": args.max_connections,
        "max_bytes": args.max_size << 20,
        "idle_seconds": args.idle_timeout,
    }
    with (
        Segmenter(**model_options(args)) as segmenter,
        MrdServer(segmenter, args.host, args.port, **limits, log=display.say) as server,
    ):
        segmenter.warm_up()
        display.say(f"listening on {args.host}:{server.server_address[1]}")
        with contextlib.suppress(KeyboardInterrupt):
            server.serve_forever()
    return 0
