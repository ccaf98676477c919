"""Profiles CSV files on the workers, and remembers the results in the checkpoint."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from bigms.data.numbers import Notation, Verdict
from bigms.data.profiles import FileProfile, Request, profile_file
from bigms.data.text_values import TextProfile
from bigms.pipeline import checkpoint
from bigms.pipeline.graph import Graph
from bigms.pipeline.stages import Stages
from bigms.storage import store_of

# Changes whenever the same file and options would get another profile.
_PROFILE_VERSION = 2


@dataclass
class TaskProfiler:
    stages: Stages
    root: str | None

    def __post_init__(self) -> None:
        self._unsaved: list[tuple[Request, FileProfile]] = []

    def __call__(self, requests: Sequence[Request]) -> list[FileProfile]:
        profiles = {i: found for i, r in enumerate(requests) if (found := self._recall(r))}
        graph = Graph()
        tasks = {i: graph.add(profile_file, r) for i, r in enumerate(requests) if i not in profiles}
        profiles |= zip(tasks, self.stages.compute(graph, list(tasks.values())), strict=True)
        self._unsaved += [(requests[i], profiles[i]) for i in tasks]
        return [profiles[i] for i in range(len(requests))]

    def save(self) -> None:
        """Called once the job is known to be sound, so that a refused job writes nothing."""
        for request, (n_rows, columns, notes) in self._unsaved if self.root else ():
            path = self._path(request)
            store_of(path).make_folder(path.rpartition("/")[0])
            record = {
                "identity": checkpoint.identity_of(request.part.file),
                "n_rows": n_rows,
                "columns": {name: [asdict(v.profile), *v[1:]] for name, v in columns.items()},
                "notes": notes,
            }
            checkpoint.write_record(path, record)

    def _recall(self, request: Request) -> FileProfile | None:
        record = checkpoint.read_record(self._path(request)) if self.root else None
        if record is None or record["identity"] != checkpoint.identity_of(request.part.file):
            return None
        columns = {name: _verdict(*fields) for name, fields in record["columns"].items()}
        return FileProfile(record["n_rows"], columns, record["notes"])

    def _path(self, request: Request) -> str:
        part, codes = request
        assert part.dialect
        options = [part.dialect.key, part.dialect.options.model_dump()]
        name = checkpoint.digest([_PROFILE_VERSION, part.file.path, codes, options])
        return f"{self.root}/v{checkpoint.FORMAT_VERSION}/csv/{name}.json"


def _verdict(
    profile: dict[str, Any], notation: list[Any] | None, doubt: str | None, note: str | None
) -> Verdict:
    return Verdict(TextProfile(**profile), Notation(*notation) if notation else None, doubt, note)
