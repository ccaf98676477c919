"""Whatever S3 loses or refuses, the output stays whole and the exit status says what happened."""

import gzip
import itertools
import json
import re
from contextlib import contextmanager

import pyarrow.parquet
import pytest
import s3fs

from bigms.pipeline.run import run_job
from bigms.results.saved import Saved
from bigms.results.tables import CELLS
from bigms.runtime import s3, s3_folder, s3_lease
from bigms.runtime.errors import BigmsError, InputError
from bigms.runtime.publish import publishing
from bigms.runtime.s3 import S3
from bigms.runtime.store import Disk
from bigms.runtime.tasks import Threads
from tests.helpers import synthetic
from tests.runtime.s3_server import error, no_fault, serving
from tests.runtime.test_s3 import Bucket

pytestmark = pytest.mark.slow

READS = ("GET", "HEAD", "LIST")
FAILING = error(500, "InternalError")


@pytest.fixture(scope="module")
def server():
    with serving() as server:
        yield server


def outcome_of(function, *args):
    try:
        function(*args)
    except BigmsError as failure:
        return failure.exit_status, str(failure)
    return 0, ""


class Faulty(Bucket):
    """A bucket that holds an old output, and a job whose every table differs from it."""

    def __init__(self, folder, server, out="out"):
        super().__init__(folder)
        self.server, self.prefix, self.path = server, f"{out}/", f"{self.url}/{out}"
        source = self.put("team/survey.parquet", synthetic(n=100))
        self.new_job = self.job(source, path=self.path)
        run_job(self.new_job, Threads(1))
        self.new = self.published()
        old = {"where": "x > 0", "index": "x + g", "tau": [0.3, 0.4], "checkpoint": False}
        run_job(self.job(source, path=self.path, **old))
        self.old = self.published()
        self.start = {k: v for k, v in self.objects().items() if "checkpoints" not in k}
        self.reset()

    def objects(self):
        return self.server.objects(self.url)

    def reset(self):
        self.server.restore(self.url, self.start)

    def published(self):
        return {k: v for k, v in self.objects().items() if k.startswith(self.prefix)}

    def leftovers(self):
        return [key for key in self.objects() if ".out.bigms/" in key]

    def state(self):
        now, manifest = self.published(), f"{self.prefix}manifest.json"
        if now == self.old:
            return "old"
        if manifest not in now:
            assert len({content == self.old.get(key) for key, content in now.items()}) <= 1
            return "unpublished"
        listed = {self.prefix + name for name in json.loads(now[manifest])["files"]}
        assert now.keys() == self.new.keys() == {manifest, *listed}
        assert not now.items() & self.old.items()
        assert all(now[key] == self.new[key] for key in now if key.endswith(".parquet"))
        return "new"

    @contextmanager
    def under(self, fault):
        self.server.fault = fault
        try:
            yield
        finally:
            self.server.fault = no_fault

    def outcome(self, fault=no_fault, job=None):
        """The exit status and the message of a run."""
        with self.under(fault):
            return outcome_of(run_job, job or self.new_job, Threads(1))

    def late_outcome(self, fault):
        """The same, with the new folder handed over ready-made, and the fault only from then on."""

        def publish():
            with publishing(self.path) as staging:
                prefix = staging.removeprefix(f"{self.url}/")
                staged = {f"{prefix}/{k.removeprefix(self.prefix)}": v for k, v in self.new.items()}
                self.server.restore(self.url, self.objects() | staged)
                self.server.fault = fault

        with self.under(no_fault):
            return outcome_of(publish)

    def begin_next_run(self):
        """A next run that fails at once, which shows what any next run starts from."""
        with pytest.raises(ZeroDivisionError), publishing(self.path):
            raise ZeroDivisionError


@pytest.fixture(scope="module")
def shared_bucket(server, tmp_path_factory):
    return Faulty(tmp_path_factory.mktemp("bucket"), server)


@pytest.fixture
def bucket(shared_bucket, monkeypatch):
    monkeypatch.setattr(s3_folder, "PAUSES", (0,))
    # Renewals by the clock would make the requests differ from run to run.
    monkeypatch.setattr(s3_lease.Lease, "_keep_alive", lambda self: None)
    monkeypatch.setattr(s3_lease, "LEASE_SECONDS", 0.01)
    shared_bucket.reset()
    return shared_bucket


class Nth:
    """Does something else with one of the requests that `counts` picks."""

    def __init__(self, number, instead, counts=lambda request: True):
        self.left, self.instead, self.counts, self.hit = number, instead, counts, None

    def __call__(self, request, serve):
        self.left -= self.counts(request)
        if self.left >= 0 or self.hit:
            return serve()
        self.hit = request
        return self.instead(serve)


def lose(serve):
    """The store acts, but the client hears only of a failure, and does not retry."""
    serve()
    return FAILING


def repeat(serve):
    """The store acts, and the client hears only the answer to its retry."""
    serve()
    return serve()


def each_in_turn(bucket, instead, counts=lambda request: True):
    """Fault each request of a run, starting afresh. Yields it, the exit status and the message."""
    whole, late = [], []
    bucket.outcome(lambda request, serve: whole.append(request) or serve())
    # Faults after the fit need not wait for it each time.
    bucket.reset()
    bucket.late_outcome(lambda request, serve: late.append(request) or serve())
    early = whole[: -len(late)]
    assert (early[-1].method, early[-1].key.rpartition("/")[2]) == ("PUT", "manifest.json")
    for requests, run in ((early, bucket.outcome), (late, bucket.late_outcome)):
        for number in range(sum(map(counts, requests))):
            bucket.reset()
            fault = Nth(number, instead, counts)
            status, message = run(fault)
            assert fault.hit
            yield fault.hit, status, message


def test_losing_each_reply_in_turn(bucket):
    statuses = []
    for request, status, message in each_in_turn(bucket, lose):
        assert (status, bucket.state()) in ((0, "new"), (1, "old")), (request, message)
        assert not status or re.match(r"Cannot reach .*\((500|InternalError)\)", message)
        statuses.append(status)
        if bucket.leftovers():
            bucket.begin_next_run()
            assert (bucket.state(), bucket.leftovers()) == ("old" if status else "new", [])
    assert set(statuses) == {0, 1}


def test_repeating_each_request_in_turn(bucket):
    """A repeated read changes nothing in the store, so all those share the last run."""
    for request, *outcome in each_in_turn(bucket, repeat, lambda r: r.method not in READS):
        assert (outcome, bucket.state(), bucket.leftovers()) == ([0, ""], "new", []), request
    bucket.reset()
    outcome = bucket.outcome(lambda request, serve: repeat(serve))
    assert (outcome, bucket.state(), bucket.leftovers()) == ((0, ""), "new", [])


def test_the_clients_own_retry_of_every_renewal_meets_its_first_attempt(bucket):
    statuses = []

    def drop_replies(request, serve):
        reply = serve()
        if request != ("PUT", ".out.bigms/lock"):
            return reply
        statuses.append(reply.status)
        return None if reply.status == 200 else reply

    assert (bucket.outcome(drop_replies), bucket.state()) == ((0, ""), "new")
    assert statuses.count(412) == statuses.count(200) > 5


def test_a_conditional_write_that_meets_another_is_tried_again(bucket):
    conflicts = [error(409, "ConditionalRequestConflict")] * 2

    def conflict(request, serve):
        is_lock = request == ("PUT", ".out.bigms/lock")
        return conflicts.pop() if is_lock and conflicts else serve()

    assert (bucket.outcome(conflict), bucket.state(), conflicts) == ((0, ""), "new", [])


def outage_from(start):
    has_begun = False

    def fault(request, serve):
        nonlocal has_begun
        has_begun |= request == start
        return FAILING if has_begun else serve()

    return fault


@pytest.mark.parametrize(
    ("start", "status", "left", "after_next_run"),
    [
        (("PUT", ".out.bigms/commit.json"), 1, "old", "old"),
        (("DELETE", "out/manifest.json"), 1, "old", "old"),
        (("DELETE", "out/cells.parquet"), 1, "unpublished", "new"),
        (("PUT", "out/manifest.json"), 1, "unpublished", "new"),
        (("DELETE", ".out.bigms/commit.json"), 0, "new", "new"),
    ],
)
def test_an_outage_that_outlasts_the_run(start, status, left, after_next_run, bucket):
    found, message = bucket.outcome(outage_from(start))
    assert (found, bucket.state()) == (status, left)
    assert left != "unpublished" or "the next run into it first completes it" in message
    bucket.begin_next_run()
    assert (bucket.state(), bucket.leftovers()) == (after_next_run, [])


def test_a_replacement_whose_files_have_expired_is_not_published(bucket):
    bucket.outcome(outage_from(("PUT", "out/manifest.json")))
    (table,) = (key for key in bucket.leftovers() if key.endswith("/cells.parquet"))
    S3().remove([f"{bucket.url}/{table}"])
    bucket.begin_next_run()
    assert bucket.state() == "unpublished"
    assert (bucket.outcome(), bucket.state(), bucket.leftovers()) == ((0, ""), "new", [])


def write_source(rows, path):
    if path.name.endswith(".csv.gz"):
        path.write_bytes(gzip.compress(rows.write_csv().encode()))
    elif path.suffix == ".dta":
        rows.to_pandas().to_stata(path, write_index=False)
    else:
        writers = {".csv": rows.write_csv, ".arrow": rows.write_ipc}
        writers.get(path.suffix, rows.write_parquet)(path)


@pytest.mark.parametrize("name", ["a.parquet", "a.csv", "a.csv.gz", "a.arrow", "a.dta", "bare"])
def test_a_failure_on_any_read_of_a_source_is_not_bad_input(name, bucket, monkeypatch):
    monkeypatch.setattr(s3, "SMALL_BYTES", 0)
    write_source(synthetic(n=100), bucket.folder / name)
    bucket.s3.put_file(bucket.folder / name, f"{bucket.url}/in/{name}")
    job = bucket.job(f"{bucket.url}/in", path=bucket.path, checkpoint=False)
    for number in itertools.count():
        fault = Nth(number, lose, lambda request: request.key.startswith("in"))
        status, message = bucket.outcome(fault, job)
        if not fault.hit:
            break
        assert (status, message.startswith(f"Cannot reach {bucket.url}/in")) == (1, True), message
    assert (status, number > 4) == (0, True)


def test_a_failure_on_any_read_of_a_checkpoint_leaves_it_in_use(bucket, monkeypatch):
    monkeypatch.setattr(s3, "SMALL_BYTES", 0)
    bucket.outcome()
    before = bucket.objects()
    for number in itertools.count():
        fault = Nth(number, lose, lambda request: "checkpoints" in request.key)
        status, message = bucket.outcome(fault)
        if not fault.hit:
            break
        assert (status, message.startswith("Cannot reach")) == (1, True), message
        assert bucket.objects() == before
    assert number > 6
    assert Saved.open(bucket.path).manifest.checkpoint.scanned_rows == 0


def test_a_failure_while_opening_a_model_is_not_bad_input(bucket):
    saved = Saved.open(bucket.path)
    for read in (lambda: Saved.open(bucket.path), lambda: saved.table(CELLS)):
        with bucket.under(Nth(0, lose)), pytest.raises(BigmsError, match="InternalError") as caught:
            read()
        assert caught.value.exit_status == 1


def test_a_reader_cannot_hide_a_failure_or_a_change(bucket, monkeypatch):
    monkeypatch.setattr(s3, "SMALL_BYTES", 0)
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    path = f"{bucket.url}/team/survey.parquet"

    def read(meanwhile):
        with S3().reading(path) as stream:
            file = pyarrow.parquet.ParquetFile(stream, pre_buffer=True)
            meanwhile()
            try:
                file.read()
            except Exception:
                raise InputError("Not a whole file.") from None

    def cut_bodies(request, serve):
        reply = serve()
        return reply._replace(body=reply.body[:9])

    with pytest.raises(BigmsError, match="changed while it was being read"):
        read(lambda: bucket.put("team/survey.parquet", synthetic(1, n=100)))
    with bucket.under(no_fault), pytest.raises(BigmsError, match="Cannot reach"):
        read(lambda: setattr(bucket.server, "fault", cut_bodies))
    with pytest.raises(BigmsError, match="changed while it was being read"):
        read(lambda: S3().remove([path]))


def test_a_pattern_matches_as_on_disk_or_fails(bucket):
    names = ["in/a=1/x.csv", "in/a=2/x.csv", "in/a=2/deep/y.csv", "in/b/x.tsv", "in/top.csv"]
    for name in names:
        bucket.put(name, "x")
    local = bucket.folder / "local"
    for pattern in ("in/*", "in/*/x.csv", "i?/a=[2-9]/*", "in/**/*.csv", "in/**", "in/*/", "no/*"):
        found = [path.removeprefix(bucket.url) for path in S3().glob(f"{bucket.url}/{pattern}")]
        on_disk = Disk().glob(f"{local}/{pattern}")
        assert found == sorted(path.removeprefix(str(local)).rstrip("/") for path in on_disk)
    fault = Nth(0, lose, lambda request: request.key.startswith("in/a=2/"))
    with bucket.under(fault), pytest.raises(BigmsError, match="InternalError"):
        S3().glob(f"{bucket.url}/in/*/*.csv")


def test_a_listing_of_several_pages(bucket, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    assert [f"out/{name}" for name in S3().files_under(bucket.path)] == sorted(bucket.old)


@pytest.mark.parametrize("hides_absence", [False, True])
def test_a_role_limited_to_a_prefix_publishes(hides_absence, server, tmp_path):
    def role(request, serve):
        if request.key.startswith("team/") and request.key != "team/secret.parquet":
            reply = serve()
            if not (hides_absence and reply.status == 404):
                return reply
        return error(403, "AccessDenied")

    bucket = Faulty(tmp_path, server, "team/out")
    assert (bucket.outcome(role), bucket.state(), bucket.leftovers()) == ((0, ""), "new", [])
    bucket.put("team/secret.parquet", synthetic())
    for name, status in (("team/secret.parquet", 1), ("team/absent.parquet", 2), ("other", 1)):
        job = bucket.job(f"{bucket.url}/{name}", path=bucket.path)
        assert bucket.outcome(role, job)[0] == status
