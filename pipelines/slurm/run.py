"""Run a pipeline file on workers that SLURM starts.

    pip install dask-jobqueue
    python pipelines/slurm/run.py pipeline.toml --queue normal --jobs 8 --cores 16 --memory 64GB

This process holds the scheduler and reads the input files, so the compute nodes must be able to
connect to it. They need this Python environment and the store at the same paths.
"""

import argparse
import logging
import signal
import sys

from dask_jobqueue import SLURMCluster

from whl_dask import WhlError
from whl_dask.cli import main as whl_dask
from whl_dask.jobs.pipeline import check_pipeline, load_pipeline


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Run a pipeline file on SLURM.")
    parser.add_argument("pipeline")
    parser.add_argument("--queue", help="partition")
    parser.add_argument("--account")
    parser.add_argument("--jobs", type=int, default=4, help="SLURM jobs (default: 4)")
    parser.add_argument("--cores", type=int, default=8, help="of each job (default: 8)")
    parser.add_argument("--memory", default="32GB", help="of each job (default: 32GB)")
    parser.add_argument("--walltime", default="04:00:00", help="of each job (default: 04:00:00)")
    parser.add_argument("--interface", help="network interface between the nodes, such as ib0")
    parser.add_argument(
        "--adaptive", action="store_true", help="hold only the jobs that there is work for"
    )
    parser.add_argument("--worker-timeout", metavar="SECONDS", help="give up without workers")
    parser.add_argument("--print-job-script", action="store_true", help="and submit nothing")
    return parser.parse_args()


def main() -> None:
    options = parse_arguments()
    try:
        check_pipeline(load_pipeline(options.pipeline))
    except WhlError as error:
        sys.exit(f"Error: {error}")
    # Unwind on SIGTERM, so that the jobs are cancelled.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    with SLURMCluster(
        job_name="whl-dask",
        queue=options.queue,
        account=options.account,
        cores=options.cores,
        processes=options.cores,
        memory=options.memory,
        walltime=options.walltime,
        interface=options.interface,
        # SLURM limits the job as a whole. At an even share of its memory, Dask would pause the
        # one worker with a big protein for ever.
        worker_extra_args=["--memory-limit", "0"],
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.ERROR,
    ) as cluster:
        if options.print_job_script:
            print(cluster.job_script())
            return
        if options.adaptive:
            # A job that has waited in the queue is not given back at the first pause.
            cluster.adapt(maximum_jobs=options.jobs, wait_count=60)
        else:
            cluster.scale(jobs=options.jobs)
        limit = ["--worker-timeout", options.worker_timeout] if options.worker_timeout else []
        whl_dask(["run", options.pipeline, "--scheduler", cluster.scheduler_address, *limit])


if __name__ == "__main__":
    main()
