import pytest
from polars.testing import assert_frame_equal

import bigms
from bigms.pipeline.evaluate import Request, evaluate
from bigms.results.saved import Saved
from bigms.runtime.progress import Observer
from bigms.runtime.tasks import Stages
from tests.helpers import DESIGN, synthetic

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bigms.BigmsWarning")]


def test_folds_on_workers_give_what_one_process_does(cluster, work):
    for number, part in enumerate(synthetic(n=1200).iter_slices(600)):
        work.write(f"waves/{number}.parquet", part)
    work.run(source := str(work.folder / "waves"), **DESIGN, region="logit")
    saved = Saved.open(str(work.out))
    request = Request(saved.manifest.job.data, 2, ["g"], 0.2)
    found = evaluate(saved, request, Stages(cluster.executor, Observer()), str(work.out))
    assert_frame_equal(found.frame(), bigms.load(work.out).evaluate(source, 2, "g", 0.2))
