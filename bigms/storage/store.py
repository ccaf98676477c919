"""What bigms needs from a place that holds files."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import BinaryIO, NamedTuple


class Entry(NamedTuple):
    path: str
    is_folder: bool
    size: int = 0
    modified_ns: int = 0
    version: str = ""
    """Changes whenever the content does, even if the size and the date are put back."""

    @property
    def name(self) -> str:
        return self.path.replace("\\", "/").rpartition("/")[2]


class Store(ABC):
    @abstractmethod
    def stat(self, path: str) -> Entry | None: ...

    @abstractmethod
    def children(self, folder: str) -> list[Entry]:
        """In order of name; none if the folder does not exist."""

    @abstractmethod
    def files_under(self, folder: str) -> list[str]:
        """Sorted paths relative to the folder, at any depth."""

    @abstractmethod
    def glob(self, pattern: str) -> list[str]: ...

    @abstractmethod
    def reading(self, path: str) -> BinaryIO: ...

    @abstractmethod
    def writing(self, path: str) -> AbstractContextManager[BinaryIO]:
        """The file appears whole when the block ends, or not at all. Its folder must exist."""

    @abstractmethod
    def make_folder(self, path: str) -> None: ...

    @abstractmethod
    def remove(self, paths: Iterable[str]) -> None:
        """Remove those of the files that exist."""

    @abstractmethod
    def remove_folder(self, path: str) -> None: ...

    def read(self, path: str) -> bytes:
        with self.reading(path) as stream:
            return stream.read()

    def write(self, path: str, content: bytes) -> None:
        with self.writing(path) as stream:
            stream.write(content)
