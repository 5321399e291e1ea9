import numpy as np
import pytest

from slantrt.core.progress import Monitor
from slantrt.engine.cpu.backends import OnnxRuntime, OpenVino
from slantrt.engine.cpu.runner import HostRunner
from slantrt.engine.runner import Limits
from tests.support.networks import small_bundle, small_plan, small_volume


@pytest.mark.parametrize("limits", [Limits(), Limits(memory=1), Limits(keep_loaded=False)], ids=str)
def test_back_ends_agree_however_few_networks_stay_loaded(tmp_path, limits):
    bundle, job = (
        small_bundle(tmp_path / "b", small_plan()),
        (small_volume(), small_plan(), Monitor()),
    )
    expected = HostRunner(bundle, OnnxRuntime(1), "fp32", Limits()).run(*job).classes
    runner = HostRunner(bundle, OpenVino("fp32", 2), "fp32", limits)
    assert all(np.array_equal(runner.run(*job).classes, expected) for _ in range(2))
