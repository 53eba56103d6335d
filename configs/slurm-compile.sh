#!/bin/bash
# Compile lidartools' kernels on a compute node, so that the tasks of slurm-array.sh and the workers
# of dask_slurm.py needn't all do so at once. It ends in a second if they are already compiled.
#
# Kernels suit one kind of CPU, so give this job the same partition as the work. They are kept in
# $LIDARTOOLS_CACHE, or else in ~/.cache/lidartools, which every node must be able to read.
#
#SBATCH --job-name=lidartools-compile
#SBATCH --cpus-per-task=4
#SBATCH --mem=3G
#SBATCH --time=00:15:00

exec lidartools compile
