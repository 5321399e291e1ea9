"""The parts of the build that pyproject.toml cannot state: folders, C libraries and wheel tags.

A source install compiles with the system's compiler. Where there is none it asks pip for Zig, and
where that is impossible too it installs without the libraries. With ``SLANTRT_WHEEL_PLATFORM`` set
to a key of ``PLATFORMS``, Zig cross-compiles a portable wheel and any failure stops the build.
"""

from __future__ import annotations

import os
import shutil
import sys
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

sys.path.insert(0, str(Path(__file__).resolve().parent))
from tools import compile as native

CROSS = os.environ.get("SLANTRT_WHEEL_PLATFORM")
TARGET = native.PLATFORMS[CROSS] if CROSS else native.this_platform()


class WithLibraries(Distribution):
    """A distribution with compiled code, although it has no extension module."""

    def has_ext_modules(self) -> bool:
        return True


class BuildLibraries(build_ext):
    """Compiles the libraries into the wheel, or into the checkout for an editable install."""

    def run(self) -> None:
        in_place = self.inplace or self.editable_mode
        package = native.ROOT if in_place else Path(self.build_lib, "slantrt")
        try:
            compiler = native.zig_compiler(TARGET) if needs_zig() else native.system_compiler()
            native.compile_libraries(compiler, TARGET, package)
        except native.CompileError as error:
            if CROSS:
                raise
            self.warn(f"slantrt will work, but more slowly, because {error}")


class BuildWheel(bdist_wheel):
    """Tags the wheel for one platform and every Python."""

    def run(self) -> None:
        # Setuptools would add whatever an earlier build left there to this wheel.
        shutil.rmtree(self.get_finalized_command("build").build_lib, ignore_errors=True)
        super().run()

    def get_tag(self) -> tuple[str, str, str]:
        # A universal macOS Python still gets libraries for one processor only.
        processor = "arm64" if TARGET.architecture == "aarch64" else TARGET.architecture
        local_tag = super().get_tag()[2].replace("universal2", processor)
        return "py3", "none", TARGET.wheel_tag if CROSS else local_tag


def needs_zig() -> bool:
    return bool(CROSS) or not native.system_compiler_works(TARGET)


def build_requirements() -> list[str]:
    """Zig is a large download, so it is asked for only where it will be used."""
    asked_for_requirements = "egg_info" in sys.argv
    wanted = asked_for_requirements and TARGET.zig_target and needs_zig()
    return [native.ZIG_REQUIREMENT] if wanted else []


def packages() -> list[str]:
    files = (file for folder in native.source_folders() for file in folder.rglob("__init__.py"))
    folders = (file.parent.relative_to(native.ROOT) for file in files)
    return ["slantrt", *sorted(".".join(("slantrt", *folder.parts)) for folder in folders)]


setup(
    script_name="setup.py",  # which setuptools then leaves out of the package
    packages=packages(),
    package_dir={"slantrt": "."},
    setup_requires=build_requirements(),
    distclass=WithLibraries,
    cmdclass={"build_ext": BuildLibraries, "bdist_wheel": BuildWheel},
)
