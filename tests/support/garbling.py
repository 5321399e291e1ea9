"""Seeded damage to a file, for checking that a reader blames the file and never crashes."""

import random

from slantrt import InputError


def refusals(path, read, rounds, reach=None):
    """Call ``read`` after each of so many changes to a file, and count its input errors.

    Only the first ``reach`` bytes are changed. Any other exception fails the test.
    """
    original, chance, count = path.read_bytes(), random.Random(0), 0
    for _ in range(rounds):
        content = bytearray(original)
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(min(reach or len(content), len(content)))
            content[at] = chance.choice((0, 127, 255, *b"09-. \n\\", chance.randrange(256)))
        path.write_bytes(content[:at] if chance.random() < 0.1 else content)
        try:
            read()
        except InputError:
            count += 1
    return count
