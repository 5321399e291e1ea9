"""A network's inputs, by name."""

from __future__ import annotations

from ...core.bundle import Bundle
from ...core.plan import Tile
from ...core.volume import Array
from ..probe import INPUT, probe_input
from ..tiles import cut_tile
from ..trt.sizes import first_tile


def tile_inputs(bundle: Bundle, volume: Array, tile: Tile, rescale: bool) -> dict[str, Array]:
    return {"image": cut_tile(volume, tile, rescale)} | _position(bundle, tile)


def probe_inputs(bundle: Bundle, name: str) -> dict[str, Array]:
    image = probe_input(bundle.probes[INPUT], bundle.manifest.networks[name].probe_shape)
    return {"image": image} | _position(bundle, first_tile(bundle.manifest, name))


def _position(bundle: Bundle, tile: Tile) -> dict[str, Array]:
    return {"position": bundle.positions[tile.position]} if tile.position else {}
