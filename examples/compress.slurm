#!/bin/bash
# sbatch examples/compress.slurm IN OUT
# If the job is cut off, submit it again with the same number of tasks: it resumes.
#SBATCH --job-name=tensorsketch
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=2
#SBATCH --time=02:00:00
#SBATCH --requeue
# For GPUs, ask for one for each task, and add --device cuda below.
set -euo pipefail

export OMP_NUM_THREADS="${SLURM_CPUS_PER_TASK:-1}"
srun tensorsketch compress "$1" -o "$2" --tol 0.01 --mpi \
    --checkpoint "$2.checkpoint" --checkpoint-every 600
