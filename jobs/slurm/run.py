"""Runs a bigms job on workers that Slurm starts. It needs: pip install dask-jobqueue

    python run.py --interface ib0 --jobs 8 -- job.toml --out /shared/results/nightly

Whatever follows `--` goes to `bigms run`. Your queue and account come from
~/.config/dask/jobqueue.yaml.
"""

import argparse
import signal
import subprocess
import sys

from dask_jobqueue import SLURMCluster


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--interface", required=True, help="the cluster's private network")
    parser.add_argument("--jobs", type=int, default=4, help="Slurm jobs, with one worker each")
    parser.add_argument("--cores", type=int, default=4, help="for each worker")
    parser.add_argument("--walltime", default="06:00:00", help="for each worker")
    parser.add_argument("--wait", default="3600", help="seconds to wait in the queue")
    parser.add_argument("arguments", nargs="+")
    options = parser.parse_args()

    with SLURMCluster(
        cores=options.cores,
        processes=1,
        memory=f"{2 * options.cores}GB",
        walltime=options.walltime,
        interface=options.interface,
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard"],
    ) as cluster:
        # Unlike scale, adapt replaces a worker that Slurm has ended.
        cluster.adapt(minimum_jobs=options.jobs, maximum_jobs=options.jobs)
        connection = ["--scheduler", cluster.scheduler_address, "--wait", options.wait]
        run = subprocess.Popen(
            [sys.executable, "-m", "bigms", "run", *options.arguments, *connection]
        )
        # Let bigms stop cleanly; leaving the block then cancels the Slurm jobs.
        signal.signal(signal.SIGTERM, lambda *_: run.terminate())
        return run.wait()


if __name__ == "__main__":
    sys.exit(main())
