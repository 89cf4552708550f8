#!/bin/bash
# Submit as: sbatch examples/fit.sbatch --config run.yaml --out run
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=USR1@120
#SBATCH --open-mode=append

# Two minutes before the time is up, lot saves a checkpoint and requeues the job. When the same
# command starts again, it finds its run folder and goes on.
srun --kill-on-bad-exit=1 python -m lot.cli fit "$@"
