#!/usr/bin/env bash
# Runs braidpde with the given arguments under MPI, on RANKS ranks or on all cores.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
source "$root/scripts/mpi.sh"

python=$root/.venv/bin/python
cores=$(available_cores)
ranks=${RANKS:-$cores}
if [[ ! $ranks =~ ^[1-9][0-9]*$ ]]; then
    echo "RANKS must be a positive whole number, not '$ranks'" >&2
    exit 2
fi
if ! choose_launcher "$python"; then
    echo "No MPI launcher found: put mpirun on PATH, or name one in MPIEXEC." >&2
    exit 1
fi
launch_prefix "$ranks" "$cores"
echo "${launcher[*]} -n $ranks .venv/bin/python -m braidpde $*" >&2
exec "${prefix[@]}" "$python" -m braidpde "$@"
