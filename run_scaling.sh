#!/usr/bin/env bash
#SBATCH --job-name=braidpde-scaling
#SBATCH --exclusive
#
# A strong or weak scaling sweep over space x time layouts. See docs/scaling.md, or --help.
set -euo pipefail

usage() {
    cat <<'END'
usage: run_scaling.sh [options] [-- PROBLEM flags and PETSc options]
       sbatch [sbatch options] run_scaling.sh [options] [-- ...]

Times one job on each layout of ranks, and writes scaling.csv and scaling.png. It compares each
with three runs on one rank: the sequential strategy, the job itself, and the best sequential
method. The default job is: heat --p 2 --nx 1025 --tol 1e-9
Give the same command again to continue an interrupted sweep.

  --ranks "1 2 4"       total ranks (default: powers of two up to the cores, and the cores)
  --space-ranks "1 2"   ranks in a space group, each with every total it divides (default: 1);
                        the word auto lets the solver choose
  --weak t-end=5        weak scaling: the job gets --t-end 5 times the ranks; any flag will do
  --weak-dim D          that flag counts points on each of D axes, as in --weak nx=65 --weak-dim 2,
                        and grows so that the unknowns are in proportion to the ranks
  --repeats 3           runs of each layout; the table holds the median
  --launcher COMMAND    gets "-n RANKS" appended (default: srun under SLURM, else mpirun)
  --cores N             more ranks than this are marked oversubscribed (default: detected)
  --out DIR             where the results go (default: scaling-results)
  --dry-run             print the commands; run and write nothing

Exit status: 0 the baseline and the layouts asked for converged; 1 some did not; 2 bad input.
END
}

refuse() {
    echo "run_scaling.sh: $*" >&2
    exit 2
}

# Prints its arguments as a command line that a shell would read back as they are.
quoted() {
    local line
    printf -v line '%q ' "$@"
    printf '%s\n' "${line% }"
}

# checkout_above PATH: prints the checkout that holds PATH.
checkout_above() {
    local folder
    folder=$(readlink -f -- "$1") || return
    while [[ $folder == /* ]]; do
        if [[ -f $folder/run_scaling.sh && -f $folder/scripts/mpi.sh ]]; then
            printf '%s\n' "$folder"
            return
        fi
        folder=${folder%/*}
    done
    return 1
}

# sbatch runs a copy of this file from its spool folder, but remembers where the original is.
submitted_script() {
    [[ -n ${SLURM_JOB_ID:-} ]] || return 0
    local command
    command=$(scontrol show job "$SLURM_JOB_ID" 2>/dev/null | sed -n 's/^ *Command=//p') || true
    # Some versions append the script's arguments.
    while [[ ! -f $command && $command == *" "* ]]; do command=${command% *}; done
    printf '%s\n' "$command"
}

find_checkout() {
    if [[ -n ${BRAIDPDE_HOME:-} ]]; then
        checkout_above "$BRAIDPDE_HOME"
    else
        checkout_above "${BASH_SOURCE[0]}" || checkout_above "$(submitted_script)" ||
            checkout_above "${SLURM_SUBMIT_DIR:-$PWD}"
    fi
}

# read_counts FLAG TEXT [WORD]: sets the array `counts` to TEXT's numbers, sorted and without
# repeats. WORD may be among them.
read_counts() {
    local word words
    read -r -d '' -a words <<<"${2//,/ }" || true
    ((${#words[@]})) || refuse "$1 needs a value"
    for word in "${words[@]}"; do
        [[ $word =~ ^[1-9][0-9]{0,6}$ || $word == "${3:-}" ]] ||
            refuse "$1 takes positive whole numbers${3:+ or $3}, not '$word'"
    done
    read -r -d '' -a counts < <(printf '%s\n' "${words[@]}" | sort -nu) || true
}

read_options() {
    rank_counts=() space_counts=(1) repeats=3 cores="" launcher_command=""
    out=scaling-results dry_run=false job=() weak="" weak_dim=""
    local flag
    while (($#)); do
        if [[ $1 == --?*=* ]]; then set -- "${1%%=*}" "${1#*=}" "${@:2}"; fi
        flag=$1
        shift
        case $flag in
        -h | --help) usage && exit ;;
        --dry-run) dry_run=true && continue ;;
        --) job=("$@") && break ;;
        --ranks | --space-ranks | --repeats | --cores | --launcher | --out | --weak-dim) ;;
        --weak)
            [[ -z $weak ]] || refuse "--weak grows one flag: give it once"
            [[ -n ${1:-} && $1 != -* ]] ||
                refuse "--weak takes FLAG=VALUE without dashes in front, as in --weak t-end=5"
            ;;
        *) refuse "unknown option '$flag'; the problem and its flags go after --" ;;
        esac
        [[ -n ${1:-} && $1 != --* ]] || refuse "$flag needs a value"
        case $flag in
        --launcher) launcher_command=$1 ;;
        --out) out=$1 ;;
        --weak) weak=$1 ;;
        --weak-dim) weak_dim=$1 ;;
        --ranks) read_counts "$flag" "$1" && rank_counts=("${counts[@]}") ;;
        --space-ranks) read_counts "$flag" "$1" auto && space_counts=("${counts[@]}") ;;
        *)
            [[ $1 =~ ^[1-9][0-9]{0,6}$ ]] || refuse "$flag takes a positive whole number, not '$1'"
            printf -v "${flag#--}" %s "$1"
            ;;
        esac
        shift
    done
    if ((${#job[@]} == 0)); then
        job=(heat --p 2 --nx 1025 --tol 1e-9)
        if [[ $weak == nx=* ]]; then job=(heat --p 2 --tol 1e-9); fi
    fi
    if [[ ${job[0]} == -* ]]; then job=(heat "${job[@]}"); fi
    if [[ $out != /* ]]; then out=$PWD/$out; fi
}

# Whether sequential stepping refuses this flag, which takes a value.
concerns_cycles() {
    case $1 in
    --stage-ranks | --refine | --c | --initial-steps | --cycle | --relax | --weight | --cfactor | \
        --levels | --guess | --max-iter | --mgrit-tol | --space-coarsening) ;;
    *) return 1 ;;
    esac
}

# Sets `strategy`, and the jobs that run on one rank: `baseline`, `best` and `one_rank`.
# Sets `best_is_needless` if the flags alone show that.
derive_jobs() {
    strategy=nested baseline=() best=() one_rank=() best_is_needless=false
    local flag value words method="" stages=auto
    while (($#)); do
        flag=${1%%=*} value=${1#*=} words=("$1")
        if [[ $1 != *=* ]] && { concerns_cycles "$1" || [[ $1 =~ ^--(strategy|method)$ ]]; }; then
            (($# > 1)) || refuse "$1 needs a value"
            value=$2 words=("$1" "$2")
        fi
        shift ${#words[@]}
        case $flag in
        --json | --space-ranks) refuse "the sweep sets $flag itself: remove it after --" ;;
        --journal) refuse "every run would write the one file of $flag: remove it" ;;
        --checkpoint | --resume) refuse "$flag would spoil the timings: remove it" ;;
        --stage-ranks) stages=$value && continue ;;
        --strategy) strategy=$value ;;
        --method) method=$value ;;
        --steps) best_is_needless=true ;;
        esac
        one_rank+=("${words[@]}")
        if concerns_cycles "$flag" || [[ $flag =~ ^--(strategy|always-cycle)$ ]]; then continue; fi
        baseline+=("${words[@]}")
        if [[ $flag != --method ]]; then best+=("${words[@]}"); fi
    done
    [[ $strategy =~ ^(nested|paper|sequential)$ ]] ||
        refuse "--strategy is '$strategy'; choose from nested, paper and sequential"
    baseline+=(--strategy sequential)
    best+=(--method auto --strategy sequential)
    if [[ $method == auto ]]; then best_is_needless=true; fi
    # One rank cannot share stages, but must keep the method that sharing them implies.
    if [[ $stages != auto && $stages != 1 && ${method:-auto} == auto ]]; then
        one_rank+=(--method radau)
    fi
}

# Sets `weak_flag`, which is empty in a strong sweep, and `weak_value`.
read_weak() {
    weak_flag="" weak_value=${weak#*=}
    if [[ -z $weak ]]; then
        [[ -z $weak_dim ]] || refuse "--weak-dim needs a flag to grow: add one, as in --weak nx=65"
        return 0
    fi
    [[ $weak =~ ^[A-Za-z][A-Za-z0-9_-]*= ]] ||
        refuse "--weak takes FLAG=VALUE, as in --weak t-end=5, not '$weak'"
    weak_flag=--${weak%%=*}
    weak_flag=${weak_flag//_/-}
    local word number='^[0-9]{0,15}\.?[0-9]{0,15}([eE][-+]?[0-9]{1,2})?$'
    [[ $weak_value =~ $number && ${weak_value%%[eE]*} == *[1-9]* ]] ||
        refuse "--weak takes a positive number, as in t-end=2.5, not '$weak_value'"
    if concerns_cycles "$weak_flag" ||
        [[ $weak_flag =~ ^--(json|journal|space-ranks|checkpoint|resume|strategy|method)$ ]]; then
        refuse "$weak_flag is not a size of the job: give --weak one such as t-end or nx"
    fi
    for word in "${job[@]}"; do
        word=${word%%=*}
        [[ ${word//_/-} != "$weak_flag" ]] || refuse "--weak sets $word itself: remove it after --"
    done
    if [[ -n $weak_dim ]]; then
        [[ $weak_dim =~ ^[1-9]$ ]] ||
            refuse "--weak-dim takes the number of axes, such as 2, not '$weak_dim'"
        [[ $weak_value =~ ^[1-9][0-9]*$ ]] ||
            refuse "with --weak-dim, --weak takes a whole number of points, not '$weak_value'"
    elif [[ $weak_flag == --nx ]]; then
        # A guess of one axis would grow a plane by the square of the ranks, unnoticed.
        refuse "nx counts the points on each axis: add the number of axes, as in --weak-dim 2"
    fi
}

# size_for RANKS: prints the weak flag's value. awk gets only checked numbers, and as data.
size_for() {
    LC_ALL=C awk -v value="$weak_value" -v ranks="$1" -v axes="${weak_dim:-0}" 'BEGIN {
        printf "%.15g\n", axes ? int(value * ranks ^ (1 / axes) + 0.5) : value * ranks
    }'
}

# Sets `layouts` to words like 4x2, time ranks by space ranks, or auto8, and `totals` to the ranks
# of each. Sets `optional` to the runs whose failure does not fail the sweep.
plan_layouts() {
    local ranks space
    if ((${#rank_counts[@]} == 0)); then
        for ((ranks = 1; ranks < cores; ranks *= 2)); do rank_counts+=("$ranks"); done
        rank_counts+=("$cores")
    fi
    layouts=() totals=() optional=" best "
    for ranks in "${rank_counts[@]}"; do
        for space in "${space_counts[@]}"; do
            if [[ $space == auto ]]; then
                if ((ranks > 1)); then layouts+=("auto$ranks") totals+=("$ranks"); fi
            elif ((ranks % space == 0 && ranks > 1)); then
                layouts+=("$((ranks / space))x$space") totals+=("$ranks")
            fi
        done
    done
    # 1x1 is always run, because the gain of ranks is measured against it.
    if ((rank_counts[0] > 1)) || [[ ! ${space_counts[0]} =~ ^(1|auto)$ ]]; then
        optional+="1x1 "
        ((${#layouts[@]})) || refuse "none of --space-ranks (${space_counts[*]}) divides any of" \
            "--ranks (${rank_counts[*]})"
    fi
    layouts=(1x1 ${layouts[@]+"${layouts[@]}"}) totals=(1 ${totals[@]+"${totals[@]}"})
}

# What must be the same for earlier runs to count.
describe_job() {
    quoted "${job[@]}"
    if [[ -n $weak ]]; then echo "weak: $weak_flag $weak_value${weak_dim:+ on $weak_dim axes}"; fi
    if [[ -f ${job[0]} ]]; then echo "problem file: $(cksum <"${job[0]}")"; fi
    if [[ -n ${PETSC_OPTIONS:-} ]]; then echo "PETSC_OPTIONS: $PETSC_OPTIONS"; fi
}

converged() {
    grep -qs '"status": "converged"' "$@"
}

claim_folder() {
    if ! mkdir -p "$out/runs" 2>/dev/null || [[ ! -w $out ]]; then refuse "cannot write in $out"; fi
    if [[ $(describe_job) != "$(cat "$out/job.txt" 2>/dev/null)" ]]; then
        ! converged "$out"/runs/*/record.json ||
            refuse "$out holds the sweep of another job (see its job.txt): choose another --out"
        rm -f "$out"/runs/*/record.json
        describe_job >"$out/job.txt"
    fi
}

report() {
    "$python" -m braidpde._app.scaling "$@"
}

# The solver alone knows a problem's flags, so a wrong one shows only in the first run's log.
check_weak_flag() {
    local line
    if [[ -n $weak ]] && line=$(grep -F -m 1 "error: unknown flag '$weak_flag'" "$1"); then
        refuse "--weak names an ${line#*error: }"
    fi
}

# measure NAME STRATEGY LAYOUT ARGUMENT...: one run of this repeat and size, unless it is done.
measure() {
    local name=$1 folder=$out/runs/$1$suffix-$repeat strategy=$2 time=${3%x*} space=${3#*x} status=0
    # The record takes 0 space ranks for the solver's choice.
    if [[ $3 == auto* ]]; then time=${3#auto} space=0; fi
    shift 3
    launch_prefix $((time * (space ? space : 1))) "$cores"
    local command=("${prefix[@]}" "$python" -m braidpde "$@" ${size:+"$weak_flag" "$size"})
    command+=(--json "$folder/summary.json")
    if $dry_run; then
        quoted "${command[@]}"
    elif converged "$folder/record.json"; then
        echo "${folder##*/}: done earlier"
    elif [[ $given_up != *" $name$suffix "* ]]; then
        mkdir -p "$folder"
        rm -f "$folder/summary.json" "$folder/record.json"
        quoted "${command[@]}" >"$folder/log.txt"
        # In the background, because bash runs no trap while it waits for a foreground command.
        "${command[@]}" </dev/null >>"$folder/log.txt" 2>&1 &
        wait $! || status=$?
        check_weak_flag "$folder/log.txt"
        if ! report record "$folder" "$strategy" "$time" "$space" "$cores" "$status" "$size"; then
            given_up+="$name$suffix "
            [[ $optional == *" $name "* ]] || outcome=1
        fi
    fi
}

# The baseline's summary decides, as it shows the problem's own defaults. A dry run has none.
wants_best() {
    if $dry_run; then
        [[ $best_is_needless == false ]]
    else
        if ((repeat == 1)) && ! report needs-best "$out/runs/baseline$suffix-1"; then
            given_up+="best$suffix "
        fi
        [[ $given_up != *" best$suffix "* ]]
    fi
}

# measure_size [RANKS]: one repeat of every layout, or of the size and the layouts for RANKS.
measure_size() {
    local index layout space suffix=${1:+@$1} size=""
    if (($#)); then size=$(size_for "$1"); fi
    measure baseline sequential 1x1 "${baseline[@]}"
    if wants_best; then measure best sequential 1x1 "${best[@]}"; fi
    measure 1x1 "$strategy" 1x1 "${one_rank[@]}" --space-ranks 1
    for ((index = 1; index < ${#layouts[@]}; index++)); do
        layout=${layouts[index]} space=${layouts[index]#*x}
        if [[ $layout == auto* ]]; then space=auto; fi
        if (($# == 0)) || [[ ${totals[index]} == "$1" ]]; then
            measure "$layout" "$strategy" "$layout" "${job[@]}" --space-ranks "$space"
        fi
    done
}

interrupted() {
    trap '' INT TERM HUP
    local running
    running=$(jobs -p)
    if [[ -n $running ]]; then kill "$running" 2>/dev/null || true; fi
    wait
    report table "$out" || true
    echo "Interrupted. The same command continues the sweep." >&2
    exit "$1"
}

read_options "$@"
derive_jobs "${job[@]}"
read_weak
root=$(find_checkout) || refuse "cannot find the braidpde checkout: name it in BRAIDPDE_HOME"
# shellcheck source=scripts/mpi.sh
source "$root/scripts/mpi.sh"
python=${BRAIDPDE_PYTHON:-$root/.venv/bin/python}
$dry_run || "$python" -c 'import braidpde._app.scaling.report' 2>/dev/null ||
    refuse "$python cannot run braidpde: run 'make setup' in $root, or set BRAIDPDE_PYTHON"
# A dry run may well be made on a machine that lacks the launcher.
choose_launcher "$python" "$launcher_command" || { $dry_run && ((${#launcher[@]})); } ||
    refuse "cannot find the launcher '${launcher[0]:-mpirun}': name one with --launcher"
cores=${cores:-$(available_cores)}
plan_layouts

if ! $dry_run; then
    claim_folder
    echo "Timing $(quoted "${job[@]}") on ${layouts[*]} (time x space ranks); cores: $cores"
    trap 'interrupted 129' HUP
    trap 'interrupted 130' INT
    trap 'interrupted 143' TERM
fi
given_up=" " outcome=0
# Repeats are the outer loop, so that a slow spell of the machine falls on all layouts alike.
for ((repeat = 1; repeat <= repeats; repeat++)); do
    if [[ -z $weak ]]; then
        measure_size
    else
        for ranks in $(printf '%s\n' "${totals[@]}" | uniq); do measure_size "$ranks"; done
    fi
done
$dry_run || report table "$out"
((outcome == 0))
