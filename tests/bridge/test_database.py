import _sqlite3
import ctypes

from bridge.storage.database import Database


def test_a_growing_file_does_not_grow_the_process(tmp_path):
    memory_used = ctypes.CDLL(_sqlite3.__file__).sqlite3_memory_used
    memory_used.restype = ctypes.c_int64
    database = Database(tmp_path / "test.sqlite", 1, "CREATE TABLE samples (value);", min_free=0)
    before = memory_used()
    for _ in range(8):
        with database.transaction() as connection:
            connection.executemany("INSERT INTO samples VALUES (?)", [(bytes(1000),)] * 1000)
    held = memory_used() - before
    database.close()
    assert 0 < held < 1_000_000
