"""Spread a mosaic, or one very long flight, over SLURM nodes with dask-jobqueue.

In a clone of the repository:

    pip install '.[cluster]'
    sbatch --wait configs/slurm-compile.sh
    python configs/dask_slurm.py /data/flights -o /data/rasters --mosaic survey

The second line runs `lidartools compile` on a node, so that no worker has to compile. It is needed
once for each installation. This script's arguments are those of `lidartools rasterize`. The flights
and the output folder (or --scratch, if given) must have the same paths on every node.

A job that ends early, at its walltime or because it is cancelled, is replaced. If there is no
worker at all for WAIT_SECONDS, the run fails and says so.
"""

import asyncio
import os
import subprocess
import sys

import dask
from dask_jobqueue import SLURMCluster

JOBS = 4
PROCESSES = 4  # workers in each job
WAIT_SECONDS = 3600  # raise this if jobs spend longer in your queue


def make_cluster() -> SLURMCluster:
    """Start a scheduler in this process. Add your site's `queue`, `account` and `interface`."""
    return SLURMCluster(cores=16, processes=PROCESSES, memory="8GB", walltime="02:00:00")


def working_jobs(cluster: SLURMCluster) -> set[str]:
    """The jobs that have a worker connected. A job's workers are named JOB, or JOB-0, JOB-1..."""
    names = {job for worker in cluster.observed for job in (worker, worker.rpartition("-")[0])}
    return names & set(cluster.worker_spec)


async def keep_jobs_until_done(cluster: SLURMCluster, run: subprocess.Popen) -> None:
    """Replace each job whose workers have gone. `cluster.adapt` misses those that had several."""
    before = set()
    while run.poll() is None:
        now = working_jobs(cluster)
        if ended := before - now:
            await cluster.scale_down(ended)
            cluster.scale(jobs=JOBS)
        before = now
        await asyncio.sleep(0.5)


def main(arguments: list[str]) -> int:
    # Dask gives up on a task that three workers die with. Here all may die at the same walltime.
    dask.config.set({"distributed.scheduler.allowed-failures": JOBS * PROCESSES})
    environment = {"LIDARTOOLS_WORKER_WAIT": str(WAIT_SECONDS), **os.environ}
    with make_cluster() as cluster:
        cluster.scale(jobs=JOBS)
        command = [sys.executable, "-m", "lidartools", "rasterize", *arguments]
        command += ["--scheduler", cluster.scheduler_address]
        with subprocess.Popen(command, env=environment) as run:
            try:
                cluster.sync(keep_jobs_until_done, cluster, run)
            finally:
                run.terminate()
        return run.returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
