#!/bin/bash
# One node, on which lot starts its own processes.
# Submit as: sbatch examples/fit_without_srun.sbatch --config run.yaml --trainer.devices 4 --out run
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=32
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append

# Without the B, SLURM signals only what srun has started. With it, SLURM signals only this shell,
# so lot must take the shell's place.
exec python -m lot.cli fit "$@"
