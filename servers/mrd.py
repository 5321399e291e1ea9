"""The MRD server that a scanner console connects to."""

from __future__ import annotations

import contextlib
import socket
import socketserver
import threading
from collections.abc import Callable
from typing import Any

import ismrmrd

from ..api.segmenter import Segmenter
from ..core.errors import InputError, SlantError
from .mrd_images import summary, to_images, to_volume
from .mrd_stream import MrdStream

_NOT_ANATOMY = (ismrmrd.IMTYPE_PHASE, ismrmrd.IMTYPE_IMAG)


class MrdServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(
        self,
        segmenter: Segmenter,
        host: str,
        port: int,
        *,
        max_connections: int,
        max_bytes: int,
        idle_seconds: float,
        log: Callable[[str], None],
    ) -> None:
        self._segmenter, self._log = segmenter, log
        self._max_bytes, self._idle_seconds = max_bytes, idle_seconds
        self._places = threading.BoundedSemaphore(max_connections)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), socketserver.BaseRequestHandler)
        except (OSError, OverflowError) as error:
            raise InputError(f"cannot listen on {host}:{port} ({error}); choose another") from error

    def finish_request(self, request: Any, client_address: Any) -> None:
        stream, admitted = MrdStream(request, self._max_bytes, self._idle_seconds), False
        try:
            if not (admitted := self._places.acquire(blocking=False)):
                raise SlantError("the server is busy; try again shortly")
            self._serve(stream, client_address[0])
        except Exception as error:  # whatever one client causes, the others are still served
            cause = (
                "the connection was idle for too long" if isinstance(error, TimeoutError) else error
            )
            self._log(f"{client_address[0]}: {cause}")
            with contextlib.suppress(OSError):
                stream.send_text(f"ERROR    slantrt: {cause}")
        finally:
            if admitted:
                self._places.release()
        with contextlib.suppress(OSError):
            stream.finish()

    def _serve(self, stream: MrdStream, client: str) -> None:
        series: dict[int, list[ismrmrd.Image]] = {}
        used = set()
        for image in stream.images():
            used.add(image.image_series_index)
            if image.image_type not in _NOT_ANATOMY:
                series.setdefault(image.image_series_index, []).append(image)
        if not series:
            raise InputError("no magnitude images were sent")
        unused = (index for index in range(100, 2**16) if index not in used)
        for index, images in series.items():
            volume, places = to_volume(images)
            result = self._segmenter.segment(volume.data, volume.affine)
            for image in to_images(result, images, places, next(unused)):
                stream.send_image(image)
            if result.warnings:
                level = (
                    "WARNING  slantrt:"
                    if result.passed
                    else "ERROR    slantrt: QUALITY CHECK FAILED."
                )
                stream.send_text(f"{level} {' '.join(result.warnings)}")
            stream.send_text(summary(result))
            verdict = "passed" if result.passed else "FAILED"
            self._log(f"{client}: series {index}, {volume.shape}, quality checks {verdict}")
