"""Keeps other runs away from a folder on S3, with a lock that lapses unless it is rewritten."""

import threading
import time
import uuid
from contextlib import suppress

from bigms.runtime.destination import staging_area_of
from bigms.runtime.errors import BigmsError, FolderBusy, S3Failure
from bigms.runtime.s3 import S3

LEASE_SECONDS = 30.0
_RENEWALS = 10
_ATTEMPTS = 3


class Lease:
    """Locks a folder on S3 for the length of a `with` block. It compares no clocks."""

    def __init__(self, folder: str) -> None:
        self._s3, self._folder, self._path = S3(), folder, f"{staging_area_of(folder)}/lock"
        self._mutex, self._released = threading.Lock(), threading.Event()
        self._holder = uuid.uuid4().bytes
        self._version: str | None = None

    def __enter__(self) -> "Lease":
        held = self._s3.stat(self._path)
        for _ in range(_RENEWALS if held else 0):
            time.sleep(LEASE_SECONDS / _RENEWALS)
            now = self._s3.stat(self._path)
            if now is None:
                held = None
                break
            if now != held:
                raise FolderBusy.at(self._folder)
        self._version = held.version if held else None
        try:
            self.renew()
        except S3Failure:
            # The lock may have been written all the same.
            self.__exit__()
            raise
        threading.Thread(target=self._keep_alive, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        # If this fails, the lease lapses by itself.
        with self._mutex, suppress(BigmsError):
            self._rewrite()
            self._s3.remove([self._path])

    def renew(self) -> None:
        """Extend the lease, or fail if another run has taken it over."""
        with self._mutex:
            if not self._released.is_set():
                self._rewrite()

    def _rewrite(self) -> None:
        for _ in range(_ATTEMPTS):
            content = self._holder + uuid.uuid4().bytes
            if version := self._s3.replace_if(self._path, content, self._version):
                self._version = version
                return
            self._version, found = self._own_lock()
            if found == content:
                return
        raise S3Failure(f"The store keeps refusing conditional writes to {self._path}.")

    def _own_lock(self) -> tuple[str, bytes]:
        """The lock's version and content, if this run wrote it and only missed the reply."""
        # The version comes first, so that it is never newer than the content that vouches for it.
        found = self._s3.stat(self._path)
        with suppress(FileNotFoundError):
            if found and (content := self._s3.read(self._path)).startswith(self._holder):
                return found.version, content
        raise FolderBusy.at(self._folder)

    def _keep_alive(self) -> None:
        while not self._released.wait(LEASE_SECONDS / _RENEWALS):
            with suppress(BigmsError):
                self.renew()
