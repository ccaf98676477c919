"""Replaces a folder on S3, which has neither renames nor locks.

The manifest is removed first and written last, so a folder with a manifest is whole. All old
objects go before any new one arrives, so no reader finds a mix. A journal lets the next run
complete a replacement that was cut short.
"""

import json
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from bigms.runtime.destination import FORMAT, MANIFEST, journal_of, staging_area_of
from bigms.runtime.errors import BigmsError, S3Failure
from bigms.runtime.s3 import S3
from bigms.runtime.s3_lease import Lease

# Seconds between attempts while the folder is not whole, on top of the client's own retries.
PAUSES = (1.0, 5.0, 15.0)


@contextmanager
def replacing(path: str, before_commit: Callable[[], None]) -> Iterator[str]:
    """Yield a staging folder on S3, whose files replace those at `path` if the block succeeds."""
    s3, stagings = S3(), f"{staging_area_of(path)}/staging"
    with Lease(path) as lease:
        _recover(s3, path, lease)
        s3.remove_folder(stagings)
        staging = f"{stagings}/{uuid.uuid4().hex}"
        try:
            yield staging
            old, new = s3.files_under(path), s3.files_under(staging)
            # After the listing, so that every file to be removed has been checked.
            before_commit()
            lease.renew()
            files = sorted({*old, *new})
            journal = {"format": FORMAT, "staging": staging, "files": files, "staged": new}
            _insist(s3.write, journal_of(path), json.dumps(journal).encode())
        except BaseException:
            with suppress(BigmsError, OSError):
                s3.remove_folder(staging)
            raise
        _replace(s3, path, lease, staging, old, new)
        # The new folder is whole, so the run has succeeded. The next one removes what is left.
        with suppress(BigmsError, OSError):
            lease.renew()
            s3.remove([journal_of(path)])
            s3.remove_folder(staging)


def _recover(s3: S3, folder: str, lease: Lease) -> None:
    """Complete a replacement that was cut short. A folder that is whole stays as it is."""
    try:
        journal = json.loads(s3.read(journal_of(folder)))
    except FileNotFoundError:
        return
    found, staging = s3.files_under(folder), journal["staging"]
    if MANIFEST not in found:
        new = s3.files_under(staging)
        if not {MANIFEST, *journal.get("staged", ())} <= set(new):
            # Nothing whole can be made of it. The journal still says which files are bigms's.
            return
        _replace(s3, folder, lease, staging, [f for f in found if f in journal["files"]], new)
    s3.remove([journal_of(folder)])


def _replace(
    s3: S3, folder: str, lease: Lease, staging: str, old: list[str], new: list[str]
) -> None:
    def remove(name: str) -> None:
        s3.remove([f"{folder}/{name}"])

    def copy(name: str) -> None:
        s3.copy(f"{staging}/{name}", f"{folder}/{name}")

    last = {MANIFEST}
    steps = ((remove, last), (remove, set(old) - last), (copy, set(new) - last), (copy, last))
    try:
        with ThreadPoolExecutor(16) as pool:
            for action, names in steps:
                _insist(lease.renew)
                list(pool.map(partial(_insist, action), names))
    except BigmsError as error:
        raise BigmsError(
            f"Replacing {folder} was cut short. {error.cause}",
            f"If the folder has no {MANIFEST}, the next run into it first completes it from "
            f"{staging}.",
        ) from None


def _insist(request: Callable[..., None], *args: Any) -> None:
    """Make a request that can safely be repeated, and outlast a short outage."""
    for pause in PAUSES:
        with suppress(S3Failure):
            return request(*args)
        time.sleep(pause)
    return request(*args)
