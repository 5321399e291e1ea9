"""The volumes of lobes and tissues, summed from the BrainCOLOR regions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ..core.labels import braincolor

# Cortical regions go by the abbreviation that starts their name, and the others by their name.
_LOBES = {
    "frontal lobe": "AOrG FO CO FRP GRe LOrG MFC MFG MOrG MPrG MSFG OpIFG OrIFG POrG PrG SCA SFG "
    "SMC TrIFG",
    "parietal lobe": "AnG MPoG PCu PO PoG SMG SPL",
    "temporal lobe": "FuG ITG MTG PP PT STG TMP TTG",
    "occipital lobe": "Calc Cun IOG LiG MOG OCP OFuG SOG",
    "limbic lobe": "ACgG Ent MCgG PCgG PHG",
    "insula": "AIns PIns",
}
GROUPS: dict[str, tuple[str, ...]] = {
    "cerebral cortex": tuple(" ".join(_LOBES.values()).split()),
    **{lobe: tuple(regions.split()) for lobe, regions in _LOBES.items()},
    "cerebral white matter": ("Cerebral White Matter",),
    "deep grey matter": (
        "Accumbens Area", "Amygdala", "Basal Forebrain", "Caudate", "Hippocampus", "Pallidum",
        "Putamen", "Thalamus Proper", "Ventral DC",
    ),
    "ventricles": ("Lateral Ventricle", "Inf Lat Vent", "3rd Ventricle", "4th Ventricle"),
    "cerebellum": ("Cerebellum", "Cerebellar"),
    "brain stem": ("Brain Stem",),
}  # fmt: skip


@dataclass(frozen=True)
class SummaryVolume:
    """The volume of a group of regions in cubic millimetres. The total includes the midline."""

    total: float
    left: float | None = None
    right: float | None = None
    asymmetry: float | None = None


def asymmetry(left: float, right: float) -> float | None:
    """Left minus right, as a share of their mean."""
    return round(2 * (left - right) / (left + right), 4) if left + right else None


def summary_volumes(volumes: Mapping[int, float]) -> dict[str, SummaryVolume]:
    """Each of `GROUPS`, from the volumes of the BrainCOLOR regions by label value."""
    summary = {}
    for group, members in GROUPS.items():
        sums: dict[str | None, float] = {}
        for label in braincolor().regions:
            if label.region in members or label.region.split()[0] in members:
                sums[label.side] = sums.get(label.side, 0) + volumes[label.value]
        total = round(sum(sums.values()), 2)
        if "left" in sums:
            left, right = round(sums["left"], 2), round(sums["right"], 2)
            summary[group] = SummaryVolume(total, left, right, asymmetry(left, right))
        else:
            summary[group] = SummaryVolume(total)
    return summary
