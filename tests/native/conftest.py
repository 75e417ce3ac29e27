import pytest

from samsara_torch.native import builds, routines


@pytest.fixture
def nothing_cached(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for function in (routines.routine, builds._note):
        function.cache_clear()
    yield tmp_path / "samsara_torch"
    routines.routine.cache_clear()
