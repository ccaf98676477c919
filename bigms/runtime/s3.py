"""Reads and writes objects on S3. Credentials and the endpoint come from the environment.

An object that S3 says is absent raises FileNotFoundError. Every other failure raises S3Failure,
which is no OSError, so that no reader takes it for a fault in the file.
"""

import errno
import io
import os
import re
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from types import TracebackType
from typing import Any, BinaryIO, TypeVar, cast

from bigms.runtime.errors import InputError, S3Failure
from bigms.runtime.store import Entry, Store
from bigms.runtime.text import first_line

try:
    import s3fs
    from botocore.exceptions import ClientError
except ImportError:
    raise InputError("s3:// paths need the s3fs package.", "Run: pip install s3fs") from None

T = TypeVar("T")
# PyArrow fetches this much to find a footer, so a file no larger is fetched once, whole.
SMALL_BYTES = 1 << 16
_REFUSED = ("403", "AccessDenied")
# The waits before a conditional write is tried again, after it met another request in flight.
CONFLICT_SECONDS = (0.1, 0.5, 2.0)


class S3(Store):
    """The `Store` for paths that start with s3://."""

    def __init__(self) -> None:
        self._s3 = s3fs.S3FileSystem(use_listings_cache=False)

    def stat(self, path: str) -> Entry | None:
        path = path.rstrip("/")
        is_bucket = path.count("/") == 2
        with suppress(FileNotFoundError):
            if not is_bucket:
                head = self._if_present(path, lambda: self._request("head_object", path))
                return _file(path, head["ContentLength"], head)
        with suppress(FileNotFoundError):
            if self._first(f"{path}/") or is_bucket:
                return Entry(path, True)
        return None

    def children(self, folder: str) -> list[Entry]:
        prefix = f"{folder.rstrip('/')}/"
        try:
            return sorted(e for e in self._list(prefix, Delimiter="/") if e.path != prefix)
        except FileNotFoundError:
            return []

    def files_under(self, folder: str) -> list[str]:
        paths = (entry.path for entry in self._list(f"{folder}/"))
        return sorted(path.removeprefix(f"{folder}/") for path in paths if not path.endswith("/"))

    def glob(self, pattern: str) -> list[str]:
        # s3fs's own glob leaves out, with no error, any folder that it fails to list.
        folder = _fixed_start(pattern).rpartition("/")[0]
        try:
            return sorted(set(self._matches(folder, pattern[len(folder) + 1 :].split("/"))))
        except FileNotFoundError:
            return []

    def reading(self, path: str) -> BinaryIO:
        # Readers ask for just the ranges that they need.
        file = self._if_present(path, lambda: self._call("open", path, "rb", cache_type="none"))
        stream = _Stream(file, path)
        return io.BytesIO(stream.read()) if file.size <= SMALL_BYTES else cast(BinaryIO, stream)

    def read(self, path: str) -> bytes:
        return bytes(
            self._if_present(path, lambda: self._call("cat_file", path, max_concurrency=1))
        )

    @contextmanager
    def writing(self, path: str) -> Iterator[BinaryIO]:
        buffer = io.BytesIO()
        yield buffer
        self._call("pipe_file", path, buffer.getvalue())

    def make_folder(self, path: str) -> None:
        """Do nothing, since folders on S3 exist only as prefixes."""

    def remove(self, paths: Iterable[str]) -> None:
        # One at a time, since s3fs's bulk removal reads names as patterns and hides failures.
        for path in paths:
            with suppress(FileNotFoundError):
                self._call("rm_file", path)

    def remove_folder(self, path: str) -> None:
        self.remove(f"{path}/{name}" for name in self.files_under(path))

    def copy(self, source: str, destination: str) -> None:
        """Copy an object on the server, without downloading it."""
        self._call("cp_file", source, destination)

    def replace_if(self, path: str, content: bytes, version: str | None) -> str | None:
        """Write an object only if it still has that version, or with None only if it is absent.

        Returns the new version, if it was written.

        None may also mean that the write was done, and that a retry then met its own object.
        """
        condition = {"IfNoneMatch": "*"} if version is None else {"IfMatch": version}
        waits = list(CONFLICT_SECONDS)
        while True:
            try:
                return str(self._request("put_object", path, Body=content, **condition)["ETag"])
            except FileNotFoundError:
                return None
            except S3Failure as failure:
                if failure.code == "PreconditionFailed":
                    return None
                if failure.code != "ConditionalRequestConflict" or not waits:
                    raise
            time.sleep(waits.pop(0))

    def _matches(self, folder: str, parts: list[str]) -> Iterator[str]:
        if parts in ([], [""]):
            yield folder
            return
        part, *rest = parts
        if part == "**":
            yield from self._matches(folder, rest)
        for entry in self._list(f"{folder}/{_fixed_start(part)}", Delimiter="/"):
            if entry.name and fnmatchcase(entry.name, part):
                if entry.is_folder:
                    yield from self._matches(entry.path, parts if part == "**" else rest)
                elif not rest:
                    yield entry.path

    def _if_present(self, path: str, fetch: Callable[[], T]) -> T:
        """Fetch an object. A role that may list only a prefix is refused those that are absent."""
        try:
            return fetch()
        except S3Failure as failure:
            if failure.code in _REFUSED and (self._first(f"{path}/") or self._first(path) != path):
                raise _absent(path) from None
            raise

    def _first(self, prefix: str) -> str | None:
        return next((entry.path for entry in self._list(prefix, MaxKeys=1)), None)

    def _list(self, prefix: str, **options: Any) -> Iterator[Entry]:
        """All whose path starts so. It asks for nothing outside, which a role may not list."""
        bucket, _, key = prefix.removeprefix("s3://").partition("/")
        while True:
            with _reaching(prefix):
                page = self._s3.call_s3("list_objects_v2", Bucket=bucket, Prefix=key, **options)
            for found in page.get("Contents", []):
                yield _file(f"s3://{bucket}/{found['Key']}", found["Size"], found)
            for found in page.get("CommonPrefixes", []):
                yield Entry(f"s3://{bucket}/{found['Prefix'][:-1]}", True)
            if not page["IsTruncated"]:
                return
            options["ContinuationToken"] = page["NextContinuationToken"]

    def _request(self, operation: str, path: str, **options: Any) -> Any:
        bucket, key, _ = self._s3.split_path(path)
        with _reaching(path):
            return self._s3.call_s3(operation, Bucket=bucket, Key=key, **options)

    def _call(self, method: str, path: str, *args: Any, **options: Any) -> Any:
        with _reaching(path):
            return getattr(self._s3, method)(path, *args, **options)


class _Stream(io.RawIOBase):
    """An object being read. If a read fails, the `with` block ends in that failure.

    A library that reads the stream may turn the failure into an error of its own, or hide it.
    """

    def __init__(self, file: Any, path: str) -> None:
        self._file, self._path = file, path
        self._failure: S3Failure | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return int(self._file.seek(offset, whence))

    def read(self, size: int | None = -1) -> bytes:
        try:
            with _reaching(self._path):
                return bytes(self._file.read(size))
        except FileNotFoundError:
            self._failure = _changed(self._path)
        except S3Failure as failure:
            self._failure = failure
        raise self._failure

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        content = self.read(len(target))
        target[: len(content)] = content
        return len(content)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.close()
        if self._failure and (error is None or isinstance(error, Exception)):
            raise self._failure from None


@contextmanager
def _reaching(path: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise _absent(path) from None
    except s3fs.utils.FileExpired:
        raise _changed(path) from None
    except Exception as error:  # s3fs passes on the errors of botocore, aiohttp and asyncio.
        raise _failure(path, error) from None


def _failure(path: str, error: BaseException) -> S3Failure:
    advice, code = "Check the AWS credentials and AWS_ENDPOINT_URL, here and on any workers.", ""
    if isinstance(answer := error.__cause__, ClientError):
        error, code = answer, answer.response["Error"].get("Code", "")
        if answer.response["ResponseMetadata"]["HTTPStatusCode"] >= 500:
            advice = "The store is failing: run again later."
    failure = S3Failure(f"Cannot reach {path}: {first_line(error)}.", advice)
    failure.code = code
    return failure


def _absent(path: str) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)


def _changed(path: str) -> S3Failure:
    return S3Failure(f"{path} changed while it was being read.", "Run again once it is settled.")


def _fixed_start(pattern: str) -> str:
    return re.split(r"[*?\[]", pattern)[0]


def _file(path: str, size: int, details: dict[str, Any]) -> Entry:
    # Listings give fractions of a second, and single look-ups do not.
    seconds = int(details["LastModified"].timestamp())
    return Entry(path, False, size, seconds * 10**9, details["ETag"])
