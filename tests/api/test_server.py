"""The MRD server over a real loopback socket, with the ismrmrd package as its client."""

import json
import socket
import struct
import subprocess
import threading

import numpy as np
import pytest

from slantrt.imaging.read import read_volume
from slantrt.imaging.scan import LPS_TO_RAS
from tests.support import processes

ismrmrd = pytest.importorskip("ismrmrd")


@pytest.fixture(scope="module")
def head(head_file):
    return read_volume(head_file)  # which is oblique


@pytest.fixture
def address(quick):
    from slantrt.servers.mrd import MrdServer

    limits = {"max_connections": 2, "max_bytes": 8 << 20, "idle_seconds": 1.5}
    with MrdServer(quick, "127.0.0.1", 0, **limits, log=lambda line: None) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield server.server_address
        server.shutdown()


def images_of(volume, slices_each, data=None):
    affine, data = LPS_TO_RAS @ volume.affine, volume.data if data is None else data
    images = []
    for first in range(0, volume.shape[2], slices_each):
        block = data[:, :, first : first + slices_each]
        image = ismrmrd.Image.from_array(np.ascontiguousarray(block.T, np.float32), transpose=False)
        image.position = tuple(affine[:3] @ [*(np.array(block.shape) - 1) / 2 + (0, 0, first), 1])
        image.read_dir, image.phase_dir, image.slice_dir = map(
            tuple, (affine[:3, :3] / volume.spacing).T
        )
        image.field_of_view = tuple(volume.spacing * block.shape)
        image.image_type, image.image_series_index, image.slice = (
            ismrmrd.IMTYPE_MAGNITUDE,
            100,
            first,
        )
        images.append(image)
    return images


def exchange(address, images=(), raw=b""):
    with socket.create_connection(address, 60) as connection, connection.makefile("rwb") as stream:
        stream.write(raw or struct.pack("<H1024sHI4s", 1, b"slantrt", 3, 4, b"<a/>"))
        if images:
            sender = ismrmrd.ProtocolSerializer(stream)
            for message in ("{}", *images):
                sender.serialize(message)
            sender.close()
        stream.flush()
        answers = list(ismrmrd.ProtocolDeserializer(stream).deserialize())
    texts = [answer.rstrip("\0") for answer in answers if isinstance(answer, str)]
    return [answer for answer in answers if not isinstance(answer, str)], texts


@pytest.mark.parametrize("slices_each", [1, 1000], ids=["2D", "3D"])
def test_labels_equal_those_of_the_file(address, quick, head, head_file, slices_each):
    sent = images_of(head, slices_each)
    sent = sent[1::2] + sent[::2]
    received, texts = exchange(address, sent)
    expected = quick.segment(head_file)
    for source, image in zip(sent, received, strict=True):
        for field in ("position", "read_dir", "phase_dir", "slice_dir", "field_of_view"):
            assert getattr(image, field)[:] == getattr(source, field)[:]
        assert (image.data.dtype, image.image_series_index) == (np.int16, 101)
    labels = np.concatenate([image.data[0] for image in sorted(received, key=lambda i: i.slice)]).T
    assert (labels != expected.labels).mean() < 1e-4
    summary = json.loads(texts[-1])
    assert summary["qc_passed"]
    assert summary["volumes"][1]["mm3"] == pytest.approx(expected.volumes[2], rel=1e-3)


def test_a_failed_check_reaches_the_operator(address, head):
    received, texts = exchange(address, images_of(head, 1000, head.data[:, ::-1]))
    assert texts[0].startswith("ERROR    slantrt: QUALITY CHECK FAILED.")
    assert received[0].meta["SequenceDescriptionAdditional"] == "slantrt_QC_FAILED"
    assert "header" in received[0].meta["ImageComments"]


def test_it_survives_bad_clients(address, head):
    slices = images_of(head, 1)
    huge = slices[0].getHead()
    huge.matrix_size[:] = 60000, 60000, 60000
    for arguments, cause in (
        ({"raw": b"GET / HTTP/1.1\r\n\r\n"}, "unknown MRD message"),
        ({"raw": struct.pack("<HI", 5, 2**32 - 1)}, "over the limit"),
        ({"raw": struct.pack("<H", 1022) + bytes(huge) + bytes(8)}, "limit of 8 MB"),
        ({"raw": struct.pack("<H", 1008)}, "k-space"),
        ({"raw": struct.pack("<H", 4)}, "no magnitude images"),
        ({"images": slices[:9] + slices[10:]}, "missing slices"),
        ({}, "idle for too long"),
    ):
        received, (text,) = exchange(address, **arguments)
        assert (received, text[:5], cause in text) == ([], "ERROR", True)
    with socket.create_connection(address) as first, socket.create_connection(address):
        first.sendall(struct.pack("<H", 1022) + bytes(50))
        assert any("busy" in exchange(address, raw=b"\4\0")[1][0] for _ in range(5))
    assert any(len(exchange(address, slices)[0]) == len(slices) for _ in range(5))


def test_the_command_binds_to_loopback_and_stops_cleanly(tiny, head):
    command = processes.command("serve", "--port", 0, "--model", tiny)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            host, port = server.stderr.readline().split()[-1].split(":")
            assert host == "127.0.0.1"
            assert len(exchange((host, int(port)), images_of(head, 1000))[0]) == 1
        finally:
            server.terminate()
    assert server.returncode == 0
