"""Temporary folders, on this machine or where a cluster's workers can reach them."""

import tempfile
import uuid
import weakref

from bigms.runtime.destination import beside, real_path
from bigms.runtime.storage import store_of


class Scratch:
    """A temporary folder that lasts for a `with` block, or as long as something refers to it."""

    def __init__(self, near: str | None = None) -> None:
        """Place it beside `near`, a path that a cluster's workers can reach, if there is one."""
        if near:
            self.path = beside(near, f".bigms-{uuid.uuid4().hex}")
        else:
            self.path = real_path(tempfile.mkdtemp(prefix="bigms-"))
        self._remove = weakref.finalize(self, store_of(self.path).remove_folder, self.path)

    def __enter__(self) -> str:
        return self.path

    def __exit__(self, *_: object) -> None:
        self._remove()
