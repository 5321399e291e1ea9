"""Seeded damage to a valid input, for testing a parser."""

import copy
import random

ODD_VALUES = (
    None, True, 0, -1, 1, 2, 7, 300, 10**6, 2**63, 10**400, 0.5, -0.5, 1e-320, 1e308, float("nan"),
    float("inf"), "", "x", "@x", "$x", "../x", [], [0], [0, 0, 0], [-1, 2, 3], [[]], {}, {"x": 1},
)  # fmt: skip


def mutated_bytes(content, count):
    """Copies with a few bytes replaced, removed, or repeated from elsewhere."""
    rng = random.Random(0)
    for _ in range(count):
        copied = bytearray(content)
        for _ in range(rng.choice((1, 1, 2, 4))):
            at, other = rng.randrange(len(copied)), rng.randrange(len(content))
            choices = b"", rng.randbytes(1), rng.randbytes(1), b"\xff", content[other : other + 6]
            copied[at : at + 1] = rng.choice(choices)
        yield bytes(copied)


def mutated_json(content, count):
    """Copies of a JSON object, each with one value at some depth removed or replaced."""
    rng = random.Random(0)
    for _ in range(count):
        copied = parent = copy.deepcopy(content)
        while True:
            key = rng.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
            if not parent[key] or not isinstance(parent[key], dict | list) or rng.random() < 0.15:
                break
            parent = parent[key]
        if rng.random() < 0.15:
            del parent[key]
        else:
            parent[key] = copy.deepcopy(rng.choice(ODD_VALUES))
        yield copied
