#!/bin/bash
# One large solve and one sweep under Slurm. From the project's root: sbatch demos/slurm.sh
#SBATCH --job-name=fpsolve
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
set -euo pipefail

# Put fpsolve and its python3 on the PATH here: `module load`, `conda activate` or `spack env activate`.
# Or name an Apptainer image: sbatch --export=ALL,IMAGE=fpsolve.sif demos/slurm.sh
container=()
if [[ ${IMAGE:-} ]]; then container=(apptainer exec "$IMAGE"); fi

# Compiled code, in a folder that every node may write to.
export XDG_CACHE_HOME=${SCRATCH:-$HOME}/.cache
export NUMBA_CACHE_DIR=$XDG_CACHE_HOME/numba
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK
export FPSOLVE_RENDERER=matplotlib # the nodes have no graphics

# Unless srun starts MPI in the library's way, each rank runs alone. The site's default is tried first.
all_meet="from mpi4py import MPI; raise SystemExit(MPI.COMM_WORLD.size != $SLURM_NTASKS)"
launch=()
for way in "" --mpi=pmi2 --mpi=pmix; do
    if srun --kill-on-bad-exit --time=3 $way "${container[@]}" python3 -c "$all_meet"; then
        launch=(srun --kill-on-bad-exit $way "${container[@]}")
        break
    fi
    echo "With ${way:-the default of srun} the ranks do not form one MPI job." >&2
done
if [[ ${#launch[@]} == 0 ]]; then
    echo "Check that python3 has mpi4py, and set SLURM_MPI_TYPE to another of 'srun --mpi=list'." >&2
    exit 1
fi

# The ranks share one mesh and one set of paths. --max-memory is in GB, over all ranks.
# With --lenient a missed tolerance is only a warning, so any status but 0 is a failure and ends the job.
"${launch[@]}" fpsolve density demos/crowley_martin.toml --method both --tol 1e-8 \
    --max-memory $((SLURM_NTASKS * 3 / 2)) --out results/density --lenient

# Each rank takes points of its own. A job that runs out of time resumes when it is submitted again.
"${launch[@]}" fpsolve sweep density demos/crowley_martin.toml \
    --over "a=0.5:0.8:$SLURM_NTASKS" --over sigma1=0.05:0.3:6 --out results/sweep --lenient
