"""Majority voting, and telling which votes can no longer matter."""

from __future__ import annotations

import numpy as np

from ..core.plan import Box, Plan
from ..core.volume import Array
from .runner import NO_AGREEMENT, Fused

# A standing packs a class's votes and, inverted, its number: the larger standing wins.
_VOTE = 1 << 16
_CLASS = _VOTE - 1


def _lead(votes: list[Array]) -> tuple[Array, Array]:
    """The leading class, and the number of further votes for a rival that it could survive."""
    shape, cast = votes[0].shape, np.stack(votes).reshape(len(votes), -1)
    leader = cast[0].copy()
    safe = (leader == 0).astype(np.int8) + np.int8(len(votes) - 1)
    if len(split := np.flatnonzero((cast != leader).any(axis=0))):
        cast = cast.take(split, axis=1)
        # Each vote counts those like it from itself on, so a class's first holds its total.
        counts = np.ones(cast.shape, np.uint8)
        for later in range(1, len(cast)):
            counts[:later] += (cast[:later] == cast[later]).view(np.uint8)
        standings = counts * np.int32(_VOTE) + (np.int32(_CLASS) - cast)
        best = standings.max(axis=0)
        leader[split] = ahead = (_CLASS - (best & _CLASS)).astype(cast.dtype)
        rival = (standings * (cast != ahead)).max(axis=0)
        safe[split] = (best - rival - 1) // _VOTE
    return leader.reshape(shape), safe.reshape(shape)


class Ballot:
    """Collects one class map for each tile, in the plan's order."""

    def __init__(self, plan: Plan, classes: int) -> None:
        self._plan, self._cells = plan, plan.cells()
        self._dtype = np.min_scalar_type(classes - 1)
        self._votes: list[Array] = []

    def next_tile(self) -> tuple[Array, Array]:
        """Over the next tile's box: where its vote can change the result, and a stand-in vote.

        The stand-in is the class that has already won, so casting it changes nothing.
        """
        index = len(self._votes)
        box = self._plan.tiles[index].box
        needed, stand_in = np.zeros(box.size, bool), np.zeros(box.size, self._dtype)
        for cell, voters in self._cells:
            if index in voters:
                cast, part = voters.index(index), cell.within(box).slices
                if 2 * cast < len(voters):
                    needed[part] = True
                else:
                    stand_in[part], safe = _lead(self._cast(cell, voters[:cast]))
                    needed[part] = safe < len(voters) - cast
        return needed, stand_in

    def cast(self, classes: Array) -> None:
        self._votes.append(np.ascontiguousarray(classes, self._dtype))

    def result(self) -> Fused:
        classes = np.zeros(self._plan.shape, self._dtype)
        agreement = np.full(self._plan.shape, NO_AGREEMENT, np.uint8)
        for cell, voters in self._cells:
            votes = self._cast(cell, voters)
            classes[cell.slices] = winner = _lead(votes)[0] if len(votes) > 1 else votes[0]
            if len(votes) > 1:
                quorum = votes[: len(votes) // 2 + 1]
                agreed = (np.stack(quorum) == winner).sum(axis=0, dtype=np.uint16)
                agreement[cell.slices] = np.where(winner, agreed * 100 // len(quorum), NO_AGREEMENT)
        return Fused(classes, agreement)

    def _cast(self, cell: Box, voters: list[int]) -> list[Array]:
        return [self._votes[i][cell.within(self._plan.tiles[i].box).slices] for i in voters]
