"""TLS contexts for the DICOM node, from PEM files."""

from __future__ import annotations

import ssl
from dataclasses import dataclass
from pathlib import Path

from ..core.errors import InputError


@dataclass(frozen=True)
class Identity:
    """The node's certificate. Without ``key``, the private key is in the same file."""

    certificate: Path
    key: Path | None


def listening_context(identity: Identity, authority: Path | None) -> ssl.SSLContext:
    """The TLS settings for receiving.

    With ``authority``, each sender must show a certificate that it signed.
    """
    context = _context(ssl.PROTOCOL_TLS_SERVER, identity, authority)
    if authority:
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def sending_context(identity: Identity | None, authority: Path) -> ssl.SSLContext:
    """The TLS settings for sending, to a host with a certificate from ``authority``."""
    return _context(ssl.PROTOCOL_TLS_CLIENT, identity, authority)


def _context(protocol: int, identity: Identity | None, authority: Path | None) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        if authority:
            context.load_verify_locations(authority)
    except OSError as error:
        raise InputError(
            f"{authority}: no certificate can be read from it; give a PEM file"
        ) from error
    try:
        if identity:  # the empty password keeps OpenSSL from asking on the terminal
            context.load_cert_chain(identity.certificate, identity.key, password="")
    except OSError as error:
        raise InputError(
            f"{identity and identity.certificate}: it and its key cannot be loaded "
            f"({error.strerror}); give a matching pair of PEM files, without a password"
        ) from error
    return context
