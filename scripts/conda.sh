#!/usr/bin/env bash
# The newest stack of conda-forge, in .venv-conda: conda.sh setup | test [PYTEST ARGUMENTS]
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/mpi.sh

folder=$(pwd -P)/.venv-conda
python=$folder/bin/python
stamp=$folder/braidpde-setup
# The ranks of the job in the README, which is the one that most users run first.
many_ranks=32

find_tool() {
    local name
    # Where a shell has them as functions, the variables name the programs.
    for name in micromamba "${MAMBA_EXE:-}" mamba conda "${CONDA_EXE:-}"; do
        type -P "$name" && return
    done
    return 1
}

explain_no_tool() {
    echo "conda-forge's stack needs micromamba, mamba or conda, and none is on PATH."
    echo "Install Miniforge, which has mamba and conda, or micromamba, which is a single file."
    echo "Neither needs root, and Homebrew has both. \`make run\` and \`make test\` need none."
} >&2

create() {
    rm -rf "$folder"
    echo "Installing conda-forge's stack into .venv-conda with $1"
    if [[ ${1##*/} == micromamba ]]; then
        "$1" create --yes --quiet --prefix "$folder" --file environment.yml \
            --override-channels --channel conda-forge
    else
        # `env create` has no flag for channels, and older releases have none for yes.
        CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
            "$1" env create --quiet --prefix "$folder" --file environment.yml
    fi
    "$python" -m pip install --quiet --disable-pip-version-check --root-user-action=ignore \
        --editable '.[dev,docs]'
}

# set_up COMMAND: makes the environment if it is missing or out of date.
set_up() {
    local state tool
    state=$({ pwd -P && cat environment.yml pyproject.toml; } | cksum)
    if [[ $(cat "$stamp" 2>/dev/null) != "$state" ]]; then
        if ! tool=$(find_tool); then
            explain_no_tool
            [[ $1 == test && -z ${CI:-} ]] || exit 1
            echo "Skipping the tests on conda-forge's stack." >&2
            exit 0
        fi
        create "$tool"
        echo "$state" >"$stamp"
    fi
    # This environment's mpirun comes first, and no other stack is in sight.
    export PATH=$folder/bin:$PATH
    unset MPIEXEC
    # Compiled once here, and not by every rank of the first job.
    "$python" -c 'from braidpde._kernels import load_all; load_all()'
    "$python" -c 'from braidpde import _kernels; import braidpde._strategies.driver; _kernels.load_all()' || true
}

run_quick_part() {
    local line tests=()
    while IFS= read -r line; do
        [[ -z $line || $line == "#"* ]] || tests+=("$line")
    done <.ci/quick-tests.txt
    "$python" -m pytest -n 2 -m "not slow" "${tests[@]}"
    launcher=("$folder/bin/mpirun")
    launch_prefix "$many_ranks" "$(local_cores)"
    # The ranks share one machine, and Open MPI 5 complains at length if it has no usable network.
    OMPI_MCA_btl=${OMPI_MCA_btl:-^tcp} "${prefix[@]}" "$python" -m braidpde heat --p 2
}

unset PYTHONPATH PYTHONHOME PETSC_DIR PETSC_ARCH
export PYTHONNOUSERSITE=1
case ${1:-} in
setup)
    set_up setup
    # A login node may forbid mpirun, so a fault here is only reported.
    "$python" -m braidpde doctor || true
    ;;
test)
    set_up test
    shift
    if (($#)); then "$python" -m pytest -n 2 "$@"; else run_quick_part; fi
    ;;
*)
    echo "usage: conda.sh setup | test [PYTEST ARGUMENTS]" >&2
    exit 2
    ;;
esac
