"""slantrt as a module of the reference MRD server, kspaceKelvin/python-ismrmrd-server.

That server imports the module that the client's ``config`` parameter names, and Neurodesk's
packager refuses an image in which it is missing. Copy this file into a checkout of that server to
offer slantrt beside its other programs. It cannot be called ``slantrt.py``, which would hide the
package.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import ismrmrd

from slantrt import Segmenter
from slantrt.servers.mrd_answer import answer, extras_asked


@cache
def loaded_segmenter() -> Segmenter:
    """The default model, which stays loaded between connections."""
    return Segmenter()


def process(connection: Any, config: Any, mrd_header: Any) -> None:
    """Segment every series that one client sends, and send it the results.

    Args:
        connection: The reference server's ``Connection``, whose next messages are the images.
        config: The client's JSON parameters, or only the name of this module.
        mrd_header: The acquisition's header. It is not needed, as each image has its own.
    """
    try:
        images = [message for message in connection if isinstance(message, ismrmrd.Image)]
        for message in answer(loaded_segmenter(), images, extras_asked(config)):
            if isinstance(message, str):
                connection.send_text(message)
            else:
                connection.send_image(message)
    except Exception as error:
        connection.send_text(f"ERROR    slantrt: {error}")
        raise
    finally:
        connection.send_close()
