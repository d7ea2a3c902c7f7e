import gc
import weakref

import pytest

from bridge.worker.memory import MAX_COLLECTED, building


class Connection:
    def __init__(self):
        self.itself = self


@pytest.fixture(autouse=True)
def _as_after_the_first_device():
    gc.freeze()
    yield
    gc.unfreeze()


def test_a_small_reload_leaves_open_connections_to_the_collector():
    connection = weakref.ref(kept := Connection())
    with building():
        assert not gc.isenabled()
    del kept
    gc.collect()
    assert connection() is None
    assert gc.isenabled()


@pytest.mark.parametrize("devices", [1, 10])
def test_the_collector_never_has_many_tags_to_look_at(devices):
    tags = []
    for _ in range(devices):
        with building():
            tags += [[] for _ in range(3 * MAX_COLLECTED // devices)]
        assert len(gc.get_objects()) <= MAX_COLLECTED
