"""A family is one file: this one is written into a folder of the package, and nothing else is."""

import sys

import numpy as np
import pytest

pytest.importorskip("torch")

import slantrt
from slantrt.core.bundle import Bundle
from slantrt.export import families
from tests.support.checkpoints import save_modern

TOY = """
import numpy as np

from ...core.bundle import POSITIONS
from ...core.manifest import Recipe
from ...core.plan import Box, Plan, Tile
from ..design import Design, Pending
from ..graph import Exported, Graph
from ..template import find_template

GRID, HALF = (40, 48, 36), (20, 48, 36)


def recognises(source):
    return "toy.weight" in source.parameter_names


def design(request):
    source = request.sources[0]
    left, right = Box((0, 0, 0), HALF), Box((20, 0, 0), HALF)
    tiles = Tile("toy", left, left, position="left"), Tile("toy", right, right, position="right")
    bonus = np.eye(3, dtype="f4").reshape(3, 1, 3, 1, 1, 1)
    return Design(
        Recipe("template", "white", bias_correction=False, grid=GRID),
        Plan(GRID, tiles, "probabilities"),
        {"toy": Pending(source.path, lambda: export(source.state))},
        find_template(request),
        version="0.1",
        arrays={POSITIONS: {"left": bonus[1], "right": bonus[2]}},
    )


def export(state):
    g = Graph(state)
    image, position = g.input("image", (1, 1, *HALF)), g.input("position", (1, 3, 1, 1, 1))
    model = g.model({"scores": (g.op("Add", g.conv(image, "toy"), position), (1, 3, *HALF))})
    weight, bias = (state[f"toy.{part}"].reshape(3, 1, 1, 1) for part in ("weight", "bias"))
    return Exported(model, lambda x, position: x * weight + bias + position, 3, HALF)
"""


@pytest.fixture
def toy_bundle(tmp_path, monkeypatch):
    (tmp_path / "toy_net.py").write_text(TOY)
    monkeypatch.setattr(families, "__path__", [*families.__path__, str(tmp_path)])
    state = {
        "toy.weight": np.array([0, 10, 10], "f4").reshape(3, 1, 1, 1, 1),
        "toy.bias": np.array([0, -8, -8], "f4"),
    }
    source = save_modern(state, tmp_path / "toy.pt")
    yield Bundle(slantrt.build(source, tmp_path / "bundle", target="cpu", check_precision=False))
    del sys.modules[f"{families.__name__}.toy_net"]


@pytest.mark.slow
def test_a_family_is_one_file(toy_bundle, head_file):
    assert (toy_bundle.manifest.architecture, toy_bundle.manifest.version) == ("toy-net", "0.1")
    probe = toy_bundle.probes["toy"]
    np.testing.assert_allclose(probe[:, 1] - probe[:, 2], 1, atol=1e-5)  # the first tile's position
