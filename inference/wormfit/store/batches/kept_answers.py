"""A cache of the answers that a batch's sites have given, so that a question that was interrupted can resume.

The cache is one SQLite database in the batch's folder `answers`. Deleting it loses nothing but time.
"""

import errno
import json
import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from wormfit.store.folders import SITES_ARE_KEPT
from wormfit.store.staging import explain_write_errors
from wormfit.types import JsonValue

_TABLE = """
    CREATE TABLE IF NOT EXISTS answers (question TEXT, site TEXT, draws TEXT, value TEXT, PRIMARY KEY (question, site))
"""  # `question` and `draws` are digests, and `value` is JSON
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class KeptAnswers:
    """The JSON answers to one question, by site. Use it in a `with` block, while the folder's lock is held.

    An answer counts as kept only while its site has the draws that it was computed from.
    """

    def __init__(self, folder: Path, question: str, digest_of_draws: Callable[[str], str | None]) -> None:
        self._path = folder / "answers" / "answers.sqlite"
        self._question = question
        self._digest_of_draws = digest_of_draws

    def __enter__(self) -> "KeptAnswers":
        with self._explain_errors():
            self._path.parent.mkdir(exist_ok=True)
            try:
                self._open()
            except sqlite3.DatabaseError as error:
                if error.sqlite_errorcode not in _DAMAGED:
                    raise
                self._database.close()
                self._path.unlink()
                self._open()
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()

    def __contains__(self, site: str) -> bool:
        return self._text(site) is not None

    def __getitem__(self, site: str) -> JsonValue:
        text = self._text(site)
        if text is None:
            raise KeyError(site)
        answer: JsonValue = json.loads(text)
        return answer

    def __setitem__(self, site: str, answer: JsonValue) -> None:
        row = (self._question, site, self._digest_of_draws(site), json.dumps(answer))
        with self._explain_errors():
            self._database.execute("INSERT OR REPLACE INTO answers VALUES (?, ?, ?, ?)", row)

    def _open(self) -> None:
        # The folder's lock already keeps other writers out, and SQLite's own locks fail on some network disks.
        # With no isolation level, each statement is committed at once.
        self._database = sqlite3.connect(f"{self._path.resolve().as_uri()}?nolock=1", isolation_level=None, uri=True)
        self._database.execute(_TABLE)

    def _text(self, site: str) -> str | None:
        query = "SELECT value FROM answers WHERE question = ? AND site = ? AND draws = ?"
        with self._explain_errors():
            row = self._database.execute(query, (self._question, site, self._digest_of_draws(site))).fetchone()
        return row[0] if row else None

    @contextmanager
    def _explain_errors(self) -> Iterator[None]:
        """Report a failure of the database as any other failure to write is reported."""
        with explain_write_errors(self._path.parent, SITES_ARE_KEPT):
            try:
                yield
            except sqlite3.DatabaseError as error:
                if error.sqlite_errorcode == sqlite3.SQLITE_FULL:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from error
                raise OSError(str(error)) from error
