# shellcheck shell=bash
# Starting MPI jobs: which launcher, and how many ranks fit. Sourced.

# Physical cores that this process may use, which is also what Open MPI counts as slots.
local_cores() {
    local cores physical quota period
    # nproc would otherwise report these variables' value.
    cores=$(env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc 2>/dev/null ||
        sysctl -n hw.physicalcpu)
    physical=$(lscpu -p=SOCKET,CORE 2>/dev/null | grep -v '^#' | sort -u | wc -l) || physical=0
    if ((0 < physical && physical < cores)); then cores=$physical; fi
    # A container sees all of its host's cores, whatever share of them it is given.
    if read -r quota period 2>/dev/null </sys/fs/cgroup/cpu.max && [[ $quota != max ]]; then
        quota=$(((quota + period - 1) / period))
        if ((quota < cores)); then cores=$quota; fi
    fi
    echo $((cores))
}

# Ranks that fit in the SLURM allocation if there is one, else on this machine.
available_cores() {
    if [[ -n ${SLURM_JOB_ID:-} && -n ${SLURM_NTASKS:-} ]]; then
        echo "$SLURM_NTASKS"
    elif [[ -n ${SLURM_JOB_ID:-} && -n ${SLURM_JOB_CPUS_PER_NODE:-} ]]; then
        # "72(x2),36" is two nodes of 72 and one of 36.
        tr , '\n' <<<"$SLURM_JOB_CPUS_PER_NODE" |
            awk -F '[(x)]+' -v each="${SLURM_CPUS_PER_TASK:-1}" \
                '{ sum += int($1 / each) * ($2 ? $2 : 1) } END { print sum }'
    else
        local_cores
    fi
}

# srun_plugin PYTHON: srun's --mpi value where the site has chosen none. Without one, Open MPI
# aborts and MPICH starts every rank as a job of its own.
srun_plugin() {
    [[ -z ${SLURM_MPI_TYPE:-} ]] || return 0
    local config library wanted=pmi2
    config=$(scontrol show config 2>/dev/null) || return 0
    grep -Eq '^MpiDefault *= *(none|\(null\))' <<<"$config" || return 0
    library=$("$1" -c 'import mpi4py; mpi4py.rc.initialize = False
from mpi4py import MPI; print(MPI.get_vendor()[0])')
    if [[ $library == "Open MPI" ]]; then wanted=pmix; fi
    if [[ $(srun --mpi=list 2>&1) == *"$wanted"* ]]; then echo "$wanted"; fi
}

# choose_launcher PYTHON [COMMAND]: sets the array `launcher`.
choose_launcher() {
    local python=$1 command=${2:-${MPIEXEC:-}} word plugin
    launcher=()
    if [[ -f $command ]]; then
        launcher=("$command")
    elif [[ -n $command ]]; then
        # Quotes group words as in a shell, but nothing is expanded or run.
        while IFS= read -r -d '' word; do
            launcher+=("$word")
        done < <(xargs printf '%s\0' <<<"$command")
    elif [[ -n ${SLURM_JOB_ID:-} ]] && command -v srun >/dev/null; then
        plugin=$(srun_plugin "$python")
        launcher=(srun ${plugin:+"--mpi=$plugin"})
    elif [[ -f ${python%/*}/../pyvenv.cfg && -x ${python%/*}/mpiexec ]]; then
        # An MPI installed with pip lies beside the interpreter.
        launcher=("${python%/*}/mpiexec")
    elif command -v mpirun >/dev/null; then
        launcher=(mpirun)
    else
        launcher=(mpiexec)
    fi
    command -v "${launcher[0]:-}" >/dev/null
}

# nodes_for RANKS CORES: the fewest nodes of the SLURM allocation that hold so many ranks.
# Left alone, srun spreads even two ranks over all nodes, and their messages over the network.
nodes_for() {
    local nodes=${SLURM_JOB_NUM_NODES:-1} needed
    needed=$((($1 * nodes + $2 - 1) / $2))
    echo $((needed < nodes ? needed : nodes))
}

# launch_prefix RANKS CORES: sets the array `prefix`, which goes before the program.
# Open MPI is steered by variables and not by flags, because other launchers ignore the former.
launch_prefix() {
    local settings=() flags=()
    if ((EUID == 0)); then
        settings+=(OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1)
    fi
    if (($1 > $2)); then
        # The first is for Open MPI 4, the second for 5.
        settings+=(OMPI_MCA_rmaps_base_oversubscribe=1)
        settings+=(PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe)
        if [[ ${launcher[0]##*/} == srun ]]; then flags+=(--overcommit); fi
    fi
    if [[ ${launcher[0]##*/} == srun && ! " ${launcher[*]}" =~ \ (-N|--nodes) ]]; then
        flags+=("--nodes=$(nodes_for "$1" "$2")")
    fi
    # shellcheck disable=SC2034  # the caller reads it
    prefix=(${settings[@]+env "${settings[@]}"} "${launcher[@]}" ${flags[@]+"${flags[@]}"} -n "$1")
}
