"""Real wheels, built from copies of the checkout by the hooks that pip calls."""

import ctypes
import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tools import compile as native
from tools.compile import ROOT
from tools.wheels import LARGEST_WHEEL_MB

BUILD_FILES = ("pyproject.toml", "setup.py", "README.md", "LICENSE", "NOTICE")
TOP_MODULES = ("__init__.py", "__main__.py", "py.typed")
NOT_SOURCE = shutil.ignore_patterns(".*", "__pycache__", "engines", "*.so", "*.dylib", "*.dll")
HOST = native.this_platform()


def copy_of_checkout(destination, folders):
    for folder in (ROOT / "tools", *folders):
        shutil.copytree(folder, destination / folder.name, ignore=NOT_SOURCE)
    for name in (*BUILD_FILES, *TOP_MODULES):
        shutil.copy(ROOT / name, destination)
    return destination


def call_hook(checkout, call, **environment):
    """Call a hook of the build back end, with Zig hidden, and return its result."""
    script = (
        "import json, sys; sys.modules['ziglang'] = None; from setuptools import build_meta;"
        f"print(json.dumps(build_meta.{call}))"
    )
    process = subprocess.run(
        [sys.executable, "-c", script],
        cwd=checkout,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(process.stdout.splitlines()[-1])


def build_wheel(checkout, **environment):
    return checkout / "dist" / call_hook(checkout, "build_wheel('dist')", **environment)


def package_files(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name for name in archive.namelist() if ".dist-info/" not in name}


@pytest.fixture
def toy(tmp_path):
    """A checkout whose only folder has one library for any processor and one for none."""
    folder = copy_of_checkout(tmp_path, ()) / "toy/c"
    folder.mkdir(parents=True)
    (folder.parent / "__init__.py").touch()
    (folder / "answer.c").write_text("int answer(void) { return TENS + UNITS; }\n")
    libraries = [
        {"name": "answer", "source": "answer.c", "architectures": ["any"], "flags": ["-DUNITS=2"]},
        {"name": "other", "source": "answer.c", "architectures": ["z80"], "flags": []},
    ]
    listing = {"flags": ["-DTENS=40"], "libraries": libraries}
    (folder / "targets.json").write_text(json.dumps(listing))
    return tmp_path


@pytest.mark.slow
def test_with_no_compiler_at_all_the_wheel_holds_every_source_and_data_file(tmp_path):
    # Every folder but the known exceptions counts, so that a missing __init__.py is noticed.
    ignored = {*native.NOT_INSTALLED, "build", "dist", "out", "runs", "site"}
    tops = {file.relative_to(ROOT).parts[0] for file in ROOT.glob("[!.]*/*.py")} - ignored
    checkout = copy_of_checkout(tmp_path, [ROOT / name for name in tops])
    files = [file for name in tops for file in (checkout / name).rglob("*") if file.is_file()]
    names = (*TOP_MODULES, *(file.relative_to(checkout).as_posix() for file in files))
    wheel = build_wheel(checkout, CC="no-such-compiler")
    assert package_files(wheel) == {f"slantrt/{name}" for name in names}
    assert wheel.stat().st_size < LARGEST_WHEEL_MB * 1e6


@pytest.mark.skipif(HOST.system == "win32" or not shutil.which("cc"), reason="needs cc")
def test_the_systems_compiler_makes_a_wheel_for_any_python_without_leftovers(toy):
    assert call_hook(toy, "get_requires_for_build_wheel()") == []
    (toy / "toy/deleted.py").touch()
    build_wheel(toy)
    (toy / "toy/deleted.py").unlink()

    wheel = build_wheel(toy)
    python, abi, platform = wheel.stem.split("-")[2:]
    assert (python, abi) == ("py3", "none")
    assert not platform.startswith(("any", "manylinux"))  # it was linked for this system only
    library = f"slantrt/toy/c/answer{native.SUFFIXES[HOST.system]}"
    sources = {f"slantrt/toy/{name}" for name in ("__init__.py", "c/answer.c", "c/targets.json")}
    assert {name for name in package_files(wheel) if "/toy/" in name} == {library, *sources}
    with zipfile.ZipFile(wheel) as archive:
        assert ctypes.CDLL(archive.extract(library, toy / "installed")).answer() == 42


@pytest.mark.skipif(not HOST.zig_target, reason="Zig is not used on this platform")
@pytest.mark.parametrize("compiler", ["no-such-compiler", "cc -fno-such-flag"])
def test_zig_is_asked_for_where_the_systems_compiler_is_missing_or_fails(toy, compiler):
    assert call_hook(toy, "get_requires_for_build_wheel()", CC=compiler) == [native.ZIG_REQUIREMENT]


def test_a_wheel_for_publishing_is_never_built_without_its_libraries(toy, capfd):
    with pytest.raises(subprocess.CalledProcessError):
        build_wheel(toy, SLANTRT_WHEEL_PLATFORM="windows-x86_64")
    assert "pip install ziglang" in capfd.readouterr().err
    assert not list(toy.rglob("*.whl"))
