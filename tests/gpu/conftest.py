import pytest

from tests.support.gpu import make_bundle, tiled


@pytest.fixture(scope="session")
def bundle(tmp_path_factory):
    return make_bundle(tmp_path_factory.mktemp("gpu") / "bundle", tiled())


@pytest.fixture
def fresh_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SLANTRT_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "engines"
