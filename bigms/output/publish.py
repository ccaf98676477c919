"""Builds an output folder out of sight, and then puts it in place."""

from collections.abc import Iterator
from contextlib import contextmanager

from bigms.errors import BigmsError
from bigms.output import disk_folder
from bigms.output.destination import check_destination
from bigms.stopping import finish_regardless
from bigms.storage import is_remote, store_of
from bigms.text import listing

# A folder in the staging folder for files that are not published.
SCRATCH = "scratch"


@contextmanager
def publishing(path: str) -> Iterator[str]:
    """Yields an empty folder, which replaces the one at `path` if the block succeeds."""

    def before_commit() -> None:
        # A file may have been put there during the run.
        check_destination(path)
        finish_regardless()

    folder, replacing = check_destination(path), disk_folder.replacing
    if is_remote(folder):
        from bigms.output.s3_folder import replacing
    with replacing(folder, before_commit) as staging:
        yield staging


def keep_only(staging: str, expected: list[str]) -> None:
    """Remove scratch and what killed workers left, and see that the workers' files are here."""
    store = store_of(staging)
    store.remove_folder(f"{staging}/{SCRATCH}")
    found = set(store.files_under(staging))
    if absent := sorted(set(expected) - found):
        raise BigmsError(
            f"The workers wrote {listing(absent, most=3)}, but it is not in {staging} here. "
            "The output folder must be on storage that all machines share."
        )
    store.remove(f"{staging}/{name}" for name in found - set(expected))
