#!/bin/bash
# One array task for each flight in a list, all writing to one folder:
#
#     find /data/flights -name '*.pls' | sort > flights.txt
#     sbatch --array=1-"$(wc -l < flights.txt)" slurm-array.sh flights.txt /data/rasters -p paper
#
# Flags after the folder go to `rasterize`. After failures or a time limit, submit the same
# array again: finished flights are skipped.
#
#SBATCH --job-name=lidartools
#SBATCH --cpus-per-task=8
#SBATCH --mem=2G
#SBATCH --time=00:30:00
#SBATCH --requeue
set -euo pipefail

list=$1 output=$2
shift 2

# exec, so that SLURM's SIGTERM reaches the run and it clears up.
exec lidartools rasterize --inputs-from <(sed -n "${SLURM_ARRAY_TASK_ID}p" "$list") -o "$output" \
    --scratch "${TMPDIR:-/tmp}" --report "$output/reports/$SLURM_ARRAY_TASK_ID.json" "$@"
