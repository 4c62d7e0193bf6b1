"""Taking a data folder for this process alone, and bringing its format up to date."""

import fcntl
import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from partita.service.errors import StartError

DATABASE = "partita.sqlite"
APPLICATION_ID = int.from_bytes(b"PRTA")

# Script k takes the format from version k to k + 1. A released script never changes.
MIGRATIONS = (
    """
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        id TEXT NOT NULL UNIQUE,
        state TEXT NOT NULL,
        idempotency_key TEXT UNIQUE,
        data_names TEXT NOT NULL,
        record TEXT NOT NULL
    );
    CREATE INDEX jobs_by_state ON jobs (state, number);
    CREATE TABLE progress (
        job_id TEXT NOT NULL REFERENCES jobs (id) ON DELETE CASCADE,
        number INTEGER NOT NULL,
        record TEXT NOT NULL,
        PRIMARY KEY (job_id, number)
    ) WITHOUT ROWID;
    """,
)

# What a file system or a file browser leaves in a folder that its owner would call empty.
_LITTER = {"lost+found", ".DS_Store", ".gitkeep"}


@contextmanager
def open_data_folder(folder: Path) -> Iterator[sqlite3.Connection]:
    with ExitStack() as stack:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            # The kernel drops this lock however the process ends.
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            entries = {entry.name for entry in folder.iterdir()} - _LITTER
            if entries and DATABASE not in entries:
                raise _foreign(folder)
            database = sqlite3.connect(folder / DATABASE, check_same_thread=False)
            stack.enter_context(closing(database))
            _migrate(database, folder)
            (folder / "jobs").mkdir(exist_ok=True)
        except BlockingIOError:
            raise StartError(f"another partita service is using the folder {folder}") from None
        except (OSError, sqlite3.Error) as fault:
            raise StartError(f"cannot use {folder} as the data folder: {fault}") from None
        yield database


def _migrate(database: sqlite3.Connection, folder: Path) -> None:
    (owner,) = database.execute("PRAGMA application_id").fetchone()
    (version,) = database.execute("PRAGMA user_version").fetchone()
    is_blank = not database.execute("SELECT 1 FROM sqlite_master").fetchone()
    if owner != APPLICATION_ID and not is_blank:
        raise _foreign(folder)
    if version > len(MIGRATIONS):
        raise StartError(
            f"the data folder {folder} has format version {version}, and this partita reads "
            f"up to version {len(MIGRATIONS)}; upgrade partita, or choose another --data-dir"
        )
    database.executescript("PRAGMA journal_mode = WAL; PRAGMA foreign_keys = ON;")
    for reached, script in enumerate(MIGRATIONS[version:], version + 1):
        stamp = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {reached};"
        database.executescript(f"BEGIN; {script} {stamp} COMMIT;")


def _foreign(folder: Path) -> StartError:
    return StartError(
        f"{folder} holds files that are not partita's; choose a new or empty --data-dir"
    )
