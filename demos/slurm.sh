#!/bin/bash
# One large solve and one sweep under Slurm. From the project's root: sbatch demos/slurm.sh
#SBATCH --job-name=fpsolve
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
set -euo pipefail

# Put fpsolve on the PATH here: `module load`, `conda activate` or `spack env activate`. Or name an
# Apptainer image: sbatch --export=ALL,IMAGE=fpsolve.sif demos/slurm.sh
launch=(srun --kill-on-bad-exit)
if [[ ${IMAGE:-} ]]; then launch+=(--mpi=pmi2 apptainer exec "$IMAGE"); fi

# Compiled code, in a folder that every node may write to.
export XDG_CACHE_HOME=${SCRATCH:-$HOME}/.cache
export NUMBA_CACHE_DIR=$XDG_CACHE_HOME/numba
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK
export FPSOLVE_RENDERER=matplotlib # the nodes have no graphics

# The ranks share one mesh and one set of paths. --max-memory is in GB, over all ranks.
# Status 1 is an answer with a warning, and no reason to skip the sweep.
"${launch[@]}" fpsolve density demos/crowley_martin.toml --method both --tol 1e-8 \
    --max-memory $((SLURM_NTASKS * 3 / 2)) --out results/density || (($? == 1))

# Each rank takes points of its own. A job that runs out of time resumes when it is submitted again.
"${launch[@]}" fpsolve sweep density demos/crowley_martin.toml \
    --over "a=0.5:0.8:$SLURM_NTASKS" --over sigma1=0.05:0.3:6 --out results/sweep
