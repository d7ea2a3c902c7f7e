"""SQLite keeps each statement that it has prepared, and one for many rows is large."""

import sqlite3

from bridge.alarm_view import AlarmKind, AlarmState, JournalQuery
from bridge.alarms.storage import AlarmStorage


async def test_bursts_of_every_size_need_only_a_few_statements(tmp_path, monkeypatch):
    statements, connect = set(), sqlite3.connect

    class Noting(sqlite3.Connection):
        def execute(self, statement, *values):
            statements.add(statement)
            return super().execute(statement, *values)

    monkeypatch.setattr(sqlite3, "connect", lambda *args, **options: connect(*args, factory=Noting, **options))
    storage, sizes = AlarmStorage(tmp_path), range(1, 130, 7)
    for size in sizes:
        storage.save([AlarmState(f"d.t{n}#Alarm", AlarmKind.LIMIT) for n in range(size)])
        await storage.saved()
    assert len(await storage.journal(JournalQuery(limit=2000))) == sum(sizes)
    await storage.close()
    assert 0 < sum("INTO journal" in statement for statement in statements) <= 3
