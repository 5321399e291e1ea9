"""An MRD client, built on the ismrmrd package, and images for it to send."""

import socket
import struct

import ismrmrd
import numpy as np

from slantrt.imaging.scan import LPS_TO_RAS

GREETING = struct.pack("<H1024sHI4s", 1, b"slantrt", 3, 4, b"<a/>")  # a config's name, and a header


def images_of(volume, slices_each=1, series=100, **fields):
    """A volume as images of so many slices each. ``fields`` are set in every header."""
    affine, images = LPS_TO_RAS @ volume.affine, []
    directions = (affine[:3, :3] / volume.spacing).T
    for first in range(0, volume.shape[2], slices_each):
        block = volume.data[:, :, first : first + slices_each]
        image = ismrmrd.Image.from_array(np.ascontiguousarray(block.T, np.float32), transpose=False)
        image.position = tuple(affine[:3] @ [*(np.array(block.shape) - 1) / 2 + (0, 0, first), 1])
        image.read_dir, image.phase_dir, image.slice_dir = map(tuple, directions)
        image.field_of_view = tuple(volume.spacing * block.shape)
        image.image_type, image.image_series_index = ismrmrd.IMTYPE_MAGNITUDE, series
        image.slice = first
        for name, value in fields.items():
            setattr(image, name, value)
        images.append(image)
    return images


def encoded(image):
    return struct.pack("<H", 1022) + image.to_bytes()


def exchange(address, images=(), parameters="{}", raw=GREETING):
    """Send ``raw``, then any images with the parameters and a close. Returns images and texts."""
    with socket.create_connection(address, 60) as connection, connection.makefile("rwb") as stream:
        stream.write(raw)
        if images:
            sender = ismrmrd.ProtocolSerializer(stream)
            for message in (parameters, *images):
                sender.serialize(message)
            sender.close()
        stream.flush()
        return answers(stream)


def answers(stream):
    messages = list(ismrmrd.ProtocolDeserializer(stream).deserialize())
    texts = [message.rstrip("\0") for message in messages if isinstance(message, str)]
    return [message for message in messages if not isinstance(message, str)], texts
