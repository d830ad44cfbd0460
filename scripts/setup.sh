#!/usr/bin/env bash
# Makes a virtual environment that runs this checkout: setup.sh [FOLDER]
# docs/install.md describes the order of choice and the variables STACK and PYTHON.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/apt.sh

venv=${1:-.venv}
python=$venv/bin/python
stamp=$venv/braidpde-setup
stack=${STACK:-auto}
system_python=/usr/bin/python3
export PIP_DISABLE_PIP_VERSION_CHECK=1

die() {
    echo "setup: $*" >&2
    exit 1
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null
}

# has_stack PYTHON: whether petsc4py and mpi4py work there. Says why not if they are present.
has_stack() {
    is_recent "$1" && "$1" -c 'import petsc4py, mpi4py' 2>/dev/null || return
    local causes
    causes=$("$1" scripts/stack.py check) && return
    echo "Passing over $1: $causes"
    return 1
}

candidates() {
    if [[ -n ${PYTHON:-} ]]; then
        echo "$PYTHON"
    else
        printf '%s\n' python3 python "$system_python"
    fi
}

create_venv() {
    # An empty stamp marks a venv that this script began and did not finish.
    if [[ -e $stamp && ! -s $stamp ]]; then
        rm -rf "$venv"
    elif [[ -e $venv ]]; then
        local aside=$venv-old-$$
        echo "Moving $venv, where PETSc and MPI do not work, to $aside"
        mv "$venv" "$aside"
    fi
    # Debian packages the part of venv that installs pip separately.
    "$1" -c 'import ensurepip' 2>/dev/null || apt_install python3-venv ||
        die "$1 cannot make a virtual environment: install its venv module"
    mkdir -p "$venv"
    : >"$stamp"
    "$1" -m venv "$venv" || die "$1 could not make $venv"
}

# Makes a venv that sees PYTHON's packages. Listing their folders, unlike --system-site-packages,
# also covers a PYTHON that is itself in a venv, and the PYTHONPATH of a module or of Spack.
borrow_stack() {
    local folders site
    folders=$("$1" scripts/stack.py paths) || die "$1 could not list its packages"
    create_venv "$1"
    site=$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    echo "$folders" >"$site/borrowed-stack.pth" || die "cannot write in $site"
}

use_existing() {
    local candidate
    while IFS= read -r -u 3 candidate; do
        # An activated $venv must not borrow from itself while it is being replaced.
        [[ $(dirname "$(command -v "$candidate")") -ef $venv/bin ]] && continue
        if has_stack "$candidate"; then
            echo "Using the petsc4py and MPI of $(command -v "$candidate")"
            borrow_stack "$candidate"
            return
        fi
    done 3< <(candidates)
    return 1
}

use_distribution() {
    command -v apt-get >/dev/null || return
    if ! apt_installed python3-petsc4py-real && ! apt_offers python3-petsc4py-real 3.18; then
        echo "Looking for the distribution's PETSc with apt-get update, as root"
        apt_update || return
    fi
    apt_offers python3-petsc4py-real 3.18 || return
    apt_install python3-petsc4py-real python3-mpi4py python3-scipy python3-h5py \
        python3-matplotlib python3-venv openmpi-bin || return
    # Without PETSc's development package, Debian leaves petsc4py off the path.
    local folder
    folder=$(printf '%s\n' /usr/lib/petscdir/*/*-real/lib/python3/dist-packages | sort -V | tail -1)
    PYTHONPATH=$folder has_stack "$system_python" || return
    echo "Using the distribution's petsc4py and MPI"
    PYTHONPATH=$folder borrow_stack "$system_python"
}

# Debian's openmpi-bin brings an mpicc without the headers that it needs.
has_mpi_compiler() {
    echo '#include <mpi.h>' | mpicc -E -x c - >/dev/null 2>&1
}

use_pypi() {
    local candidate base="" tools=()
    while IFS= read -r -u 3 candidate; do
        if is_recent "$candidate"; then base=$(command -v "$candidate") && break; fi
    done 3< <(candidates)
    [[ -n $base ]] || die "found no Python 3.10 or later: install one, or name it in PYTHON"
    base=$("$base" -c 'import os, sys; print(os.path.realpath(sys.executable))')

    has_mpi_compiler || tools+=(build-essential libopenmpi-dev openmpi-bin)
    if [[ $base == /usr/bin/* ]]; then tools+=(python3-dev); fi
    # Without apt or root, PETSc's own search for BLAS and LAPACK may still succeed.
    apt_install libblas-dev liblapack-dev ${tools[@]+"${tools[@]}"} || true
    has_mpi_compiler ||
        die "building PETSc needs an MPI compiler (mpicc), BLAS and LAPACK: see docs/install.md"

    create_venv "$base"
    echo "Building PETSc from PyPI. The first time, that takes about a quarter of an hour."
    # PETSc's defaults are -O, and a Fortran compiler wherever mpifort exists, working or not.
    local defaults="--with-fc=0 --with-debugging=0 COPTFLAGS=-O2 CXXOPTFLAGS=-O2"
    env -u PETSC_DIR -u PETSC_ARCH PETSC_CONFIGURE_OPTIONS="${PETSC_CONFIGURE_OPTIONS:-$defaults}" \
        "$python" -m pip install --quiet 'petsc4py>=3.18' mpi4py ||
        die "the build of PETSc failed: see docs/install.md"
    has_stack "$python" || die "the new PETSc does not work: see docs/install.md"
}

find_stack() {
    case $stack in
    auto) use_existing || use_distribution || use_pypi ;;
    existing) use_existing || die "found no Python with a working petsc4py and mpi4py" ;;
    distribution) use_distribution || die "could not get PETSc 3.18 or later with apt-get" ;;
    pypi) use_pypi ;;
    esac
}

top_up() {
    echo "Installing braidpde into $venv"
    # The first form needs no network, where the build backend is at hand already.
    "$python" -m pip install --quiet --no-deps --no-build-isolation --editable . 2>/dev/null ||
        "$python" -m pip install --quiet --no-deps --editable .
    local listed line wanted=()
    listed=$("$python" scripts/stack.py missing)
    [[ -n $listed ]] || return 0
    while IFS= read -r line; do wanted+=("$line"); done <<<"$listed"
    echo "Installing with pip: ${wanted[*]}"
    "$python" -m pip install --quiet --no-warn-conflicts "${wanted[@]}"
}

[[ $stack =~ ^(auto|existing|distribution|pypi)$ ]] ||
    die "STACK is '$stack'; choose from auto, existing, distribution and pypi"
[[ -z ${PYTHON:-} ]] || is_recent "$PYTHON" || die "PYTHON=$PYTHON is not Python 3.10 or later"

has_stack "$python" || find_stack
# The folder is part of the state because the venv points at these sources.
state=$({ pwd -P && cat pyproject.toml scripts/setup.sh scripts/stack.py; } | cksum)
if [[ $(cat "$stamp" 2>/dev/null) != "$state" ]]; then
    top_up
    # A login node may forbid mpirun, so a fault here is only reported.
    "$python" -m braidpde doctor || true
    echo "$state" >"$stamp"
fi
# Compiled once here, and not by every rank of the first job.
"$python" -m compileall -q braidpde >/dev/null || true
"$python" -c 'from braidpde._kernels import load_all; load_all()'
# The step loops lie in layers that start MPI, which a login node may forbid.
"$python" -c 'from braidpde import _kernels; import braidpde._strategies.driver; _kernels.load_all()' || true
