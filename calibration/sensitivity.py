"""Choosing which layers INT8 has to spare."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from ..core.bundle import Bundle
from ..core.errors import InputError
from ..core.progress import Monitor
from .acceptance import (
    REQUIRED_DICE,
    SLIVER,
    Trial,
    central_part,
    judge,
    labels_in,
)
from .int8 import Ranges, candidate_layers, quantised_bundle

_MARGIN = 0.008  # ranges fit the calibration scan best, so it has to pass with some to spare


def fit_int8(
    bundle: Bundle, ranges: Mapping[str, Ranges], trial: Trial, monitor: Monitor
) -> Bundle:
    """Quantise every layer; while the calibration scan suffers, spare the most sensitive ones."""
    networks, part = bundle.manifest.networks, central_part(trial, bundle.manifest)
    layers = {name: candidate_layers(bundle, network) for name, network in networks.items()}
    if not (ordered := layers[part.plan.tiles[0].network]):
        raise InputError("the network has no convolution that INT8 would speed up")
    references = labels_in(bundle, "fp32", [part], monitor)

    def without(spared: set[str], names: Iterable[str]) -> Bundle:
        return quantised_bundle(bundle, {n: set(layers[n]) - spared for n in names}, ranges)

    def dice(spared: set[str]) -> float:
        tried = without(spared, {tile.network for tile in part.plan.tiles})
        return judge(tried, "int8", [part], references, "", monitor, SLIVER).mean_dice

    spared = _sensitive(ordered, dice, REQUIRED_DICE["int8"] + _MARGIN)
    with monitor.stage("quantise"):
        return without(spared, networks)


def _sensitive(layers: list[str], dice: Callable[[set[str]], float], goal: float) -> set[str]:
    """Pairs of neighbouring layers, the most harmful first, until sparing them meets the goal."""
    spared = set[str]()
    if dice(spared) < goal:
        pairs = [set(layers[i : i + 2]) for i in range(0, len(layers), 2)]
        pairs.sort(key=lambda pair: dice(set(layers) - pair))
        for pair in pairs[:-1]:
            spared |= pair
            if dice(spared) >= goal:
                break
    return spared
