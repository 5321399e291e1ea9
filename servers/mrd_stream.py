"""MRD's framing. Each length is checked before anything that long is read."""

from __future__ import annotations

import ctypes
import math
import socket
import struct
import time
from collections.abc import Iterator

import ismrmrd
import numpy as np
from ismrmrd.image import get_dtype_from_data_type

from ..core.errors import InputError

CONFIG_FILE, CONFIG_TEXT, HEADER, CLOSE, TEXT = 1, 2, 3, 4, 5
ACQUISITION, IMAGE, WAVEFORM = 1008, 1022, 1026
_MAX_TEXT = 1 << 22
_MAX_MESSAGES = 100_000
_SLOWEST = 20  # a whole transfer may take this many idle times


class MrdStream:
    def __init__(self, connection: socket.socket, max_bytes: int, idle_seconds: float) -> None:
        self._socket, self._limit, self._room = connection, max_bytes, max_bytes
        self._deadline = time.monotonic() + _SLOWEST * idle_seconds
        connection.settimeout(idle_seconds)

    def images(self) -> Iterator[ismrmrd.Image]:
        """Every image up to the client's close message."""
        for _ in range(_MAX_MESSAGES):
            kind = self._number("<H")
            if kind == CLOSE:
                return
            if kind == IMAGE:
                yield self._image()
            elif kind == CONFIG_FILE:
                self._read(1024)
            elif kind in (CONFIG_TEXT, HEADER, TEXT):
                self._text(self._number("<I"))
            elif kind == WAVEFORM:
                header = self._header(ismrmrd.WaveformHeader)
                self._read(4 * header.channels * header.number_of_samples)
            elif kind == ACQUISITION:
                raise InputError("raw k-space was sent; slantrt takes reconstructed images")
            else:
                raise InputError(f"unknown MRD message {kind}")
        raise InputError(f"more than {_MAX_MESSAGES} messages were sent")

    def send_image(self, image: ismrmrd.Image) -> None:
        parts = [struct.pack("<H", IMAGE)]
        image.serialize_into(lambda part: parts.append(bytes(part)))
        self._socket.sendall(b"".join(parts))

    def send_text(self, text: str) -> None:
        data = text.encode(errors="replace") + b"\0"
        self._socket.sendall(struct.pack("<HI", TEXT, len(data)) + data)

    def finish(self) -> None:
        """Send the close message. Unread input would make the system discard what was sent."""
        self._socket.sendall(struct.pack("<H", CLOSE))
        self._socket.shutdown(socket.SHUT_WR)
        self._socket.settimeout(1)
        deadline = time.monotonic() + 2
        while time.monotonic() < deadline and self._socket.recv(1 << 20):
            pass

    def _read(self, size: int) -> bytearray:
        self._room -= size
        if self._room < 0:
            raise InputError(f"the data are over this server's limit of {self._limit >> 20} MB")
        data = bytearray()
        while len(data) < size:
            if time.monotonic() > self._deadline:
                raise TimeoutError
            if not (part := self._socket.recv(min(size - len(data), 1 << 20))):
                raise ConnectionError("the client left before its close message")
            data += part
        return data

    def _number(self, layout: str) -> int:
        return int(struct.unpack(layout, self._read(struct.calcsize(layout)))[0])

    def _text(self, size: int) -> str:
        if size > _MAX_TEXT:
            raise InputError(f"a text of {size} bytes is over the limit of {_MAX_TEXT}")
        return self._read(size).split(b"\0")[0].decode(errors="replace")

    def _header(self, kind: type[ctypes.Structure]) -> ctypes.Structure:
        return kind.from_buffer_copy(self._read(ctypes.sizeof(kind)))

    def _image(self) -> ismrmrd.Image:
        header = self._header(ismrmrd.ImageHeader)
        attributes = self._text(self._number("<Q"))
        try:
            dtype = np.dtype(get_dtype_from_data_type(header.data_type))
        except (TypeError, KeyError) as error:
            raise InputError(f"unknown MRD data type {header.data_type}") from error
        data = self._read(header.channels * math.prod(header.matrix_size) * dtype.itemsize)
        if not data:
            raise InputError("an image has no pixels")
        header.attribute_string_len = 0
        image = ismrmrd.Image(header)
        image.data[:] = np.frombuffer(data, dtype).reshape(image.data.shape)
        try:
            image.attribute_string = attributes or image.attribute_string
        except Exception as error:
            raise InputError(f"an image's attributes are not valid XML ({error})") from error
        return image
