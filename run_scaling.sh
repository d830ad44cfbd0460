#!/usr/bin/env bash
#SBATCH --job-name=braidpde-scaling
#SBATCH --exclusive
#
# A strong-scaling sweep over ranks and space x time layouts. See docs/scaling.md, or --help.
set -euo pipefail

usage() {
    cat <<'END'
usage: run_scaling.sh [options] [-- PROBLEM flags and PETSc options]
       sbatch [sbatch options] run_scaling.sh [options] [-- ...]

Times one job on each layout of ranks, against the sequential strategy on one rank, and writes
scaling.csv and scaling.png. The default job is: heat --p 2 --nx 1025 --tol 1e-9
Give the same command again to continue an interrupted sweep.

  --ranks "1 2 4"       total ranks (default: powers of two up to the cores, and the cores)
  --space-ranks "1 2"   ranks in a space group, each with every total it divides (default: 1)
  --repeats 3           runs of each layout; the table holds the median
  --launcher COMMAND    gets "-n RANKS" appended (default: srun under SLURM, else mpirun)
  --cores N             more ranks than this are marked oversubscribed (default: detected)
  --out DIR             where the results go (default: scaling-results)
  --dry-run             print the commands; run and write nothing

Exit status: 0 every run converged; 1 some did not; 2 bad input.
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

# read_counts FLAG TEXT: sets the array `counts` to TEXT's numbers, sorted and without repeats.
read_counts() {
    local word words
    read -r -d '' -a words <<<"${2//,/ }" || true
    ((${#words[@]})) || refuse "$1 needs a value"
    for word in "${words[@]}"; do
        [[ $word =~ ^[1-9][0-9]{0,6}$ ]] || refuse "$1 takes positive whole numbers, not '$word'"
    done
    read -r -d '' -a counts < <(printf '%s\n' "${words[@]}" | sort -nu) || true
}

read_options() {
    rank_counts=() space_counts=(1) repeats=3 cores="" launcher_command=""
    out=scaling-results dry_run=false job=()
    local flag
    while (($#)); do
        if [[ $1 == --?*=* ]]; then set -- "${1%%=*}" "${1#*=}" "${@:2}"; fi
        flag=$1
        shift
        case $flag in
        -h | --help) usage && exit ;;
        --dry-run) dry_run=true && continue ;;
        --) job=("$@") && break ;;
        --ranks | --space-ranks | --repeats | --cores | --launcher | --out) ;;
        *) refuse "unknown option '$flag'; the problem and its flags go after --" ;;
        esac
        [[ -n ${1:-} && $1 != --* ]] || refuse "$flag needs a value"
        case $flag in
        --launcher) launcher_command=$1 ;;
        --out) out=$1 ;;
        --ranks) read_counts "$flag" "$1" && rank_counts=("${counts[@]}") ;;
        --space-ranks) read_counts "$flag" "$1" && space_counts=("${counts[@]}") ;;
        *)
            [[ $1 =~ ^[1-9][0-9]{0,6}$ ]] || refuse "$flag takes a positive whole number, not '$1'"
            printf -v "${flag#--}" %s "$1"
            ;;
        esac
        shift
    done
    ((${#job[@]})) || job=(heat --p 2 --nx 1025 --tol 1e-9)
    if [[ ${job[0]} == -* ]]; then job=(heat "${job[@]}"); fi
    if [[ $out != /* ]]; then out=$PWD/$out; fi
}

# Sets `strategy`, and `baseline`: the job without the flags that sequential stepping refuses.
derive_baseline() {
    strategy=nested baseline=()
    while (($#)); do
        case ${1%%=*} in
        --json | --space-ranks) refuse "the sweep sets ${1%%=*} itself: remove it after --" ;;
        --checkpoint | --resume) refuse "${1%%=*} would spoil the timings: remove it" ;;
        --always-cycle) ;;
        --strategy | --stage-ranks | --refine | --c | --initial-steps | --cycle | --relax | --weight | \
            --cfactor | --levels | --guess | --max-iter | --mgrit-tol)
            if [[ $1 == *=* ]]; then set -- "${1%%=*}" "${1#*=}" "${@:2}"; fi
            (($# > 1)) || refuse "$1 needs a value"
            if [[ $1 == --strategy ]]; then strategy=$2; fi
            shift
            ;;
        *) baseline+=("$1") ;;
        esac
        shift
    done
    [[ $strategy =~ ^(nested|paper|sequential)$ ]] ||
        refuse "--strategy is '$strategy'; choose from nested, paper and sequential"
    baseline+=(--strategy sequential)
}

# Sets `layouts` to words like 4x2: time ranks by space ranks.
plan_layouts() {
    local ranks space
    if ((${#rank_counts[@]} == 0)); then
        for ((ranks = 1; ranks < cores; ranks *= 2)); do rank_counts+=("$ranks"); done
        rank_counts+=("$cores")
    fi
    layouts=()
    for ranks in "${rank_counts[@]}"; do
        for space in "${space_counts[@]}"; do
            if ((ranks % space == 0)); then layouts+=("$((ranks / space))x$space"); fi
        done
    done
    ((${#layouts[@]})) ||
        refuse "none of --space-ranks (${space_counts[*]}) divides any of --ranks (${rank_counts[*]})"
}

# What must be the same for earlier runs to count.
describe_job() {
    quoted "${job[@]}"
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

# measure NAME REPEAT STRATEGY LAYOUT ARGUMENT...: one run, unless it has been done already.
measure() {
    local name=$1 folder=$out/runs/$1-$2 strategy=$3 time=${4%x*} space=${4#*x} status=0
    shift 4
    launch_prefix $((time * space)) "$cores"
    local command=("${prefix[@]}" "$python" -m braidpde "$@" --json "$folder/summary.json")
    if $dry_run; then
        quoted "${command[@]}"
    elif converged "$folder/record.json"; then
        echo "${folder##*/}: done earlier"
    elif [[ $given_up != *" $name "* ]]; then
        mkdir -p "$folder"
        rm -f "$folder/summary.json" "$folder/record.json"
        quoted "${command[@]}" >"$folder/log.txt"
        # In the background, because bash runs no trap while it waits for a foreground command.
        "${command[@]}" </dev/null >>"$folder/log.txt" 2>&1 &
        wait $! || status=$?
        report record "$folder" "$strategy" "$time" "$space" "$cores" "$status" ||
            given_up+="$name "
    fi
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
derive_baseline "${job[@]}"
root=$(find_checkout) || refuse "cannot find the braidpde checkout: name it in BRAIDPDE_HOME"
# shellcheck source=scripts/mpi.sh
source "$root/scripts/mpi.sh"
python=${BRAIDPDE_PYTHON:-$root/.venv/bin/python}
$dry_run || "$python" -c 'import braidpde._app.scaling' 2>/dev/null ||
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
given_up=" "
# Repeats are the outer loop, so that a slow spell of the machine falls on all layouts alike.
for ((repeat = 1; repeat <= repeats; repeat++)); do
    measure baseline "$repeat" sequential 1x1 "${baseline[@]}"
    for layout in "${layouts[@]}"; do
        measure "$layout" "$repeat" "$strategy" "$layout" "${job[@]}" --space-ranks "${layout#*x}"
    done
done
$dry_run || report table "$out"
[[ $given_up == " " ]]
