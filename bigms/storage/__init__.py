"""Files on a disk or on S3, behind one small interface. Paths are strings."""

from bigms.storage.local import Disk
from bigms.storage.store import Entry, Store

__all__ = ["Entry", "Store", "is_remote", "store_of"]


def is_remote(path: str) -> bool:
    return path.startswith("s3://")


def store_of(path: str) -> Store:
    if not is_remote(path):
        return Disk()
    from bigms.storage.s3 import S3

    return S3()
