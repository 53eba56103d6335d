#!/bin/bash
# Rasterize a list of flights as a SLURM job array. Each task takes one flight, and all of them
# write to the same folder:
#
#     find /data/flights -name '*.pls' | sort > flights.txt
#     compiled=$(sbatch --parsable slurm-compile.sh)
#     sbatch --dependency=afterok:"$compiled" --array=1-"$(wc -l < flights.txt)" \
#         slurm-array.sh flights.txt /data/rasters -p paper
#
# The array waits for the first job, which runs `lidartools compile`, so that no task has to compile.
# Any flags after the folder are passed to `lidartools rasterize`. If tasks fail or run out of
# time, submit the same array again, and the finished flights will be skipped.
#
#SBATCH --job-name=lidartools
#SBATCH --cpus-per-task=8
#SBATCH --mem=2G
#SBATCH --time=00:30:00
#SBATCH --requeue
set -euo pipefail

list=$1 output=$2
shift 2

# With exec, SLURM's SIGTERM goes straight to lidartools, which then removes its unfinished files.
exec lidartools rasterize --inputs-from <(sed -n "${SLURM_ARRAY_TASK_ID}p" "$list") -o "$output" \
    --scratch "${TMPDIR:-/tmp}" --report "$output/reports/$SLURM_ARRAY_TASK_ID.json" "$@"
