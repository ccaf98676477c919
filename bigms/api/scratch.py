"""A temporary folder that lasts as long as something refers to it."""

import shutil
import tempfile
import uuid
import weakref

from bigms.output.destination import beside, real_path
from bigms.storage import store_of


class Scratch:
    def __init__(self, near: str | None = None) -> None:
        """`near` is a folder that a cluster's workers can reach."""
        if near:
            self.path = beside(near, f".bigms-{uuid.uuid4().hex}")
        else:
            self.path = real_path(tempfile.mkdtemp(prefix="bigms-"))
        self.remove = weakref.finalize(self, store_of(self.path).remove_folder, self.path)


def copy_files(names: list[str], source: str, target: str) -> None:
    for name in names:
        path = f"{target}/{name}"
        store_of(target).make_folder(path.rpartition("/")[0])
        with (
            store_of(source).reading(f"{source}/{name}") as old,
            store_of(target).writing(path) as new,
        ):
            shutil.copyfileobj(old, new)
