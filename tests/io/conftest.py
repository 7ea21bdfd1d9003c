import pytest

from femconvex.io.options import ReadOptions
from femconvex.io.readers import isolation, read_here


@pytest.fixture
def one_process(monkeypatch):
    """Read sound files here, as a process for each takes far longer. Each then stays open: use new names."""
    monkeypatch.setattr(isolation, "read_in_child", lambda found, path: read_here(found, path, ReadOptions()))
