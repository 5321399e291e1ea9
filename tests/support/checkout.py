"""A pytest plugin that lets the checkout's folder have any name. pyproject.toml loads it."""

import pytest


def pytest_collect_directory(path, parent):
    """Collect the checkout as a plain folder.

    Because of its ``__init__.py``, pytest would import it as a package named after the folder,
    which fails for a name such as ``slantrt-main``.
    """
    return pytest.Dir.from_parent(parent, path=path) if path == parent.config.rootpath else None
