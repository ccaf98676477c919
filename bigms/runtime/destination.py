"""Decides whether a run may write to a folder."""

import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Final

from bigms.runtime.errors import InputError
from bigms.runtime.storage import is_remote, store_of
from bigms.runtime.store import Disk
from bigms.runtime.text import listing

MANIFEST: Final = "manifest.json"
FORMAT: Final = "bigms"
# File browsers, editors and network disks leave these in any folder that they touch.
_LITTER = re.compile(
    r"\.DS_Store|\._.*|Icon\r|(eh)?Thumbs\.db|desktop\.ini|.*:Zone\.Identifier|\.directory"
    r"|~\$.*|\.~lock\..*#|\.nfs[0-9a-f]+",
    re.IGNORECASE,
)


def real_path(path: str) -> str:
    """Make a path on disk absolute and follow its links. One on S3 stays as it is."""
    return path if is_remote(path) else Path(path).resolve().as_posix()


def require_outside(path: str, model: str) -> None:
    """Refuse an output path inside a model's folder, where the next run would remove it."""
    if real_path(path).startswith(f"{model}/"):
        raise InputError(f"--out: {path} is in the model's folder, which a run replaces whole.")


def beside(folder: str, name: str) -> str:
    """Return the path of `name` in the folder's real parent."""
    return f"{real_path(folder).rpartition('/')[0]}/{name}"


def staging_area_of(folder: str) -> str:
    """Name where a folder is prepared: next to it, since a rename cannot cross file systems."""
    return beside(folder, f".{folder.rpartition('/')[2]}.bigms")


def journal_of(folder: str) -> str:
    """Name the file on S3 that records that a replacement of this folder has begun."""
    return f"{staging_area_of(folder)}/commit.json"


def check_destination(path: str, keep: Iterable[str] = ()) -> str:
    """Return the real output folder, and refuse one that holds anything but an earlier run."""
    folder, disk = real_path(path), Disk()
    for other in keep:
        if f"{other if is_remote(other) else disk.real_path(other)}/".startswith(f"{folder}/"):
            raise InputError(
                f"The output folder {folder} holds {other}, which the job needs.", "Choose another."
            )
    (_check_bucket if is_remote(folder) else _check_disk)(folder)
    try:
        found = store_of(folder).files_under(folder)
    except FileNotFoundError:
        if not is_remote(folder):
            raise
        # Asking about the bucket itself would need a right that a role for one prefix lacks.
        bucket = folder.split("/")[2]
        raise InputError(f"output.path: the bucket {bucket} does not exist.") from None
    ours = _files_named_in(f"{folder}/{MANIFEST}") | _files_named_in(journal_of(folder))
    if others := [f for f in found if f not in ours and not _LITTER.fullmatch(f.split("/")[-1])]:
        raise InputError(
            f"The output folder {folder} holds files that bigms did not write: {listing(others)}.",
            "Move them, or choose another folder.",
        )
    return folder


def _check_disk(path: str) -> None:
    folder = Path(path)
    nearest = next(place for place in (folder, *folder.parents) if place.exists())
    if not nearest.is_dir():
        raise InputError(f"output.path: {nearest} is a file, not a folder.", "Choose another path.")
    if os.path.ismount(folder) or Path.cwd().is_relative_to(folder):
        raise InputError(
            f"output.path: {folder} is a mount point or the working folder, which cannot be "
            "replaced in one step.",
            "Choose a folder inside it.",
        )


def _check_bucket(folder: str) -> None:
    if not folder.removeprefix("s3://").partition("/")[2]:
        raise InputError(f"output.path: name a folder in the bucket, such as {folder}/results.")


def _files_named_in(path: str) -> set[str]:
    """The files that a manifest or a journal of bigms accounts for."""
    try:
        record = json.loads(store_of(path).read(path))
        if isinstance(record, dict) and record.get("format") == FORMAT:
            return {MANIFEST, *record["files"]}
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        pass
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is damaged, so bigms cannot tell which files it may replace.",
            "Delete the folder that holds it, or choose another output folder.",
        ) from None
    return set()
