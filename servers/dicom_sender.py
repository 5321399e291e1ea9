"""The side of the DICOM node that sends results to the destination, with C-STORE."""

from __future__ import annotations

import contextlib
import socket
import ssl
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pydicom
from pydicom import Dataset, uid
from pydicom.filereader import read_file_meta_info
from pynetdicom import AE, Association, evt
from pynetdicom.status import code_to_category

from ..core.errors import SlantError

_UNCOMPRESSED = [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian]
_ALREADY_STORED = 0x0111  # how some archives answer an object that they have


class NotDelivered(SlantError):
    """Some files did not arrive, and should be sent again later."""


@dataclass(frozen=True)
class Destination:
    """The DICOM application that results are sent to."""

    title: str
    host: str
    port: int
    tls: ssl.SSLContext | None = None

    def __str__(self) -> str:
        return f"{self.title}@{self.host}:{self.port}"


def deliver(files: Sequence[Path], destination: Destination, own_title: str) -> None:
    """Send DICOM files, and delete each as soon as the destination has acknowledged it.

    A file that is refused does not keep the others from being sent.

    Raises:
        NotDelivered: The destination cannot be reached, or it did not take every file.
    """
    association = _associate(files, destination, own_title)
    refusals = set()
    try:
        for file in files:
            if not association.is_established:
                raise NotDelivered(f"{destination} broke off the connection")
            if refusal := _store(association, pydicom.dcmread(file)):
                refusals.add(refusal)
            else:
                file.unlink()
    finally:
        association.release()
    if refusals:
        raise NotDelivered(f"{destination} {' and '.join(sorted(refusals))}")


def _associate(files: Sequence[Path], destination: Destination, own_title: str) -> Association:
    entity = AE(own_title)
    entity.connection_timeout, entity.dimse_timeout, entity.network_timeout = 10, 120, 180
    metas = map(read_file_meta_info, files)
    for kind, syntax in {(meta.MediaStorageSOPClassUID, meta.TransferSyntaxUID) for meta in metas}:
        if syntax not in _UNCOMPRESSED:
            entity.add_requested_context(kind, syntax)
        entity.add_requested_context(kind, _UNCOMPRESSED)
    try:
        association: Any = entity.associate(
            destination.host,
            destination.port,
            ae_title=destination.title,
            tls_args=(destination.tls, destination.host) if destination.tls else None,
            evt_handlers=[(evt.EVT_CONN_OPEN, _send_without_delay)],
        )
    except OSError as error:
        raise NotDelivered(f"{destination} cannot be reached ({error})") from error
    if association.is_established:
        return association
    if association.is_rejected:
        reason = association.acceptor.primitive.reason_str
        raise NotDelivered(f"{destination} rejected the association ({reason})")
    if association.rejected_contexts:
        kinds = sorted({context.abstract_syntax.name for context in association.rejected_contexts})
        raise NotDelivered(f"{destination} does not accept {', '.join(kinds)}")
    hint = ", or the TLS handshake failed" if destination.tls else ""
    raise NotDelivered(f"{destination} cannot be reached{hint}")


def _send_without_delay(event: Any) -> None:
    with contextlib.suppress(OSError):
        event.assoc.dul.socket.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _store(association: Association, result: Dataset) -> str | None:
    """Send one object. Returns how the destination refused it, if it did."""
    kind, syntax = result.SOPClassUID, result.file_meta.TransferSyntaxUID
    contexts = association.accepted_contexts
    accepted = {one.transfer_syntax[0] for one in contexts if one.abstract_syntax == kind}
    if not accepted:
        return f"does not accept {kind.name}"
    if syntax.is_compressed and syntax not in accepted:
        result.decompress(generate_instance_uid=False)
    try:
        status = association.send_c_store(result).get("Status")
    except RuntimeError:  # the association has just ended
        status = None
    if status is None:
        return "did not answer"
    if status == _ALREADY_STORED or code_to_category(status) in ("Success", "Warning"):
        return None
    return f"answered {kind.name} with the status 0x{status:04X}"
