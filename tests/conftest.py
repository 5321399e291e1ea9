import os
import tempfile

# Before anything imports them, as MONAI would.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
for pool in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):  # they spin when workers share cores
    os.environ.setdefault(pool, "1")
_cache = tempfile.TemporaryDirectory(prefix="slantrt-tests-")
os.environ["SLANTRT_CACHE"] = _cache.name

import nibabel as nib  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import slantrt  # noqa: E402
from slantrt import models  # noqa: E402
from slantrt.engine import libraries  # noqa: E402
from slantrt.imaging.nifti_out import nifti_image  # noqa: E402
from slantrt.imaging.read import read_volume  # noqa: E402
from slantrt.imaging.resample import block_mean  # noqa: E402
from tests.support import networks  # noqa: E402

libraries.openvino()
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


def pytest_unconfigure():
    _cache.cleanup()


@pytest.fixture(scope="session")
def head_file(tmp_path_factory):
    """The sample head at about 2 mm."""
    path = tmp_path_factory.mktemp("head") / "head.nii.gz"
    nib.save(nifti_image(block_mean(read_volume(models.EXAMPLE), (2, 2, 2))), path)
    return path


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """A real bundle that sorts 3 mm voxels into three classes by brightness."""
    folder = tmp_path_factory.mktemp("tiny")
    source = networks.save_thresholder(folder / "tiny.onnx")
    options = {"intensity": "white", "spacing": 3.0, "target": "cpu", "check_precision": False}
    return slantrt.build(source, folder / "tiny", **options)


@pytest.fixture(scope="session")
def quick(tiny):
    with slantrt.Segmenter(tiny, device="cpu") as segmenter:
        yield segmenter


@pytest.fixture(scope="session")
def lite():
    with slantrt.Segmenter("lite", device="cpu") as segmenter:
        yield segmenter


@pytest.fixture(scope="session")
def example(lite):
    """The sample head's result. Tests must not change it."""
    return lite.segment(models.EXAMPLE)


@pytest.fixture
def cli(capfd):
    """Run the command line in this process. Returns its exit code, stdout and stderr."""
    from slantrt.cli.main import execute

    def run(*arguments):
        code = execute([str(argument) for argument in arguments])
        return code, *capfd.readouterr()

    return run
