#!/bin/bash
#SBATCH --job-name=bids-mcdpc
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=01:00:00
#
# One subject for each task of a job array, counted from 1 in the order of their folders:
#   sbatch --array=1-1000%100 cohort.sbatch BIDS_DIR OUTPUT_DIR WORK_DIR [options]
# With SIF=/path/to/bids-mcdpc.sif in the environment it runs that image, otherwise the installed
# command. Submit the numbers of failed tasks again, and they resume.
set -euo pipefail

mkdir -p "$2" "$3"
bids=$(realpath "$1") out=$(realpath "$2") scratch=$(realpath "$3")
shift 3
subjects=("$bids"/sub-*/)
subject=$(basename "${subjects[SLURM_ARRAY_TASK_ID - 1]:?the dataset has no such subject}")
work=$scratch/mcdpc-work-$subject

command=(bids-mcdpc)
if [ -n "${SIF:-}" ]; then
    command=(apptainer run --cleanenv --bind "$bids:$bids:ro,$out,$scratch" "$SIF")
fi

"${command[@]}" "$bids" "$out" participant --participant-label "$subject" --work-dir "$work" \
    --nprocs "$SLURM_CPUS_PER_TASK" --mem "$((SLURM_MEM_PER_NODE * 9 / 10))" "$@"
rm -rf "$work"  # reached only on success
