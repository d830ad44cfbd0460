#!/usr/bin/env bash
# Run the benchmarks: all of them, or the cases named. `--help` lists the cases.
set -euo pipefail

cd "$(dirname "${BASH_SOURCE[0]}")/.."
python=.venv/bin/python
peers=benchmarks/.peers

if [[ ! -x $python ]]; then
    echo "There is no $python: run 'make setup' first." >&2
    exit 2
fi

# CVODE gets an environment of its own, as it may need a NumPy that would break petsc4py.
install_cvode() {
    "$python" -m venv --clear "$peers/cvode" &&
        "$peers/cvode/bin/python" -m pip install --quiet scikit-sundae
}

# The other PDE packages share one too.
install_pde() {
    "$python" -m venv --clear "$peers/pde" &&
        "$peers/pde/bin/python" -m pip install --quiet py-pde fipy
}

mkdir -p "$peers"
for peer in cvode pde; do
    [[ -e $peers/$peer.installed ]] && continue
    echo "Installing $peer into $peers" >&2
    if "install_$peer"; then
        touch "$peers/$peer.installed"
    else
        echo "Could not install $peer: its runs will be skipped." >&2
    fi
done

export PYTHONPATH=$PWD${PYTHONPATH:+:$PYTHONPATH}
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# Open MPI 4 and 5 refuse root, and more ranks than cores, unless told. Other MPIs ignore these.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

exec "$python" -m benchmarks "$@"
