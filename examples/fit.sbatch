#!/bin/bash
# Submit as: sbatch examples/fit.sbatch --config run.yaml --out run
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
# Not --gpus-per-task, which hides a task's GPU from the others, and can break NCCL.
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=USR1@120
#SBATCH --open-mode=append

# From SLURM 22.05 to 23.11, srun does not inherit --cpus-per-task, and gives each task one core.
export SRUN_CPUS_PER_TASK="${SLURM_CPUS_PER_TASK:-1}"

# Two minutes before the time is up, lot saves a checkpoint and requeues the job. When the same
# command starts again, it finds its run folder and goes on.
srun --kill-on-bad-exit=1 python -m lot.cli fit "$@"
