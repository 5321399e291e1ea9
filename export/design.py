"""What a network family states about a bundle."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..core.labels import LabelTable
from ..core.manifest import Recipe
from ..core.plan import Plan, Windows
from ..core.volume import Array
from .graph import Exported
from .template import Template


class Pending(NamedTuple):
    """A network that is exported when its turn comes, so that only one is in memory."""

    origin: Path  # the file that an error in this network is blamed on
    export: Callable[[], Exported]


@dataclass(frozen=True)
class Design:
    """A bundle before its networks are exported. `Manifest` describes the fields that it shares.

    Attributes:
        networks: By the names that the plan's tiles use.
        template: The registration target.
        labels: What the classes mean, unless the user gives a table. None numbers them.
        intracranial: It must be the last class. A user's table then has one class fewer.
        arrays: The bundle's .npz files by file name, such as `bundle.POSITIONS`.
        notes: What the user should be told when the bundle is built.
    """

    recipe: Recipe
    plan: Plan
    networks: dict[str, Pending]
    template: Template
    labels: LabelTable | None = None
    windows: Windows | None = None
    midline: tuple[int, int] | None = None
    opposite: tuple[int, ...] = ()
    version: str | None = None
    intracranial: int | None = None
    arrays: dict[str, dict[str, Array]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
