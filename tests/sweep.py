"""Random problems and options, checked against sequential stepping and exact solutions.

A case passes if it converges in time, holds no NaN, is within TOL of sequential stepping on its own
grid, and is near the exact solution where there is one. `--first N --cases 1` repeats case N.
"""

import argparse
import contextlib
import faulthandler
import io
import json
import random
import sys
import tempfile
from pathlib import Path

import exact
import lumped
import numpy as np
import plates
import resetting
import shapes
import sweep_derived
import sweep_hard
import sweep_problems
from launch import TESTS, launch
from testset import CASES
from truth import rms

from braidpde import open_results

SECONDS = 240  # for one case
HARD_SHARE = 0.3  # of the cases
PLATE_SHARE = 0.1  # likewise
JUDGED_SHARE = 0.1  # likewise
MODEL_SHARE = 0.2  # likewise
DERIVED_SHARE = 0.15  # of the cases, drawn before all others
DERIVED = "sweep_derived"  # the first word of such a case, which is no command line
# What kinks and resets do to a replay of their steps is no fault, so the truth alone judges these.
_UNVERIFIED = "--parts", "--known", "--model", "resetting.py"
PLAIN_SHARE = 0.3  # of the cases, whose functions are called even if they can be traced
GLOBAL_ERROR = 30  # tolerances: the errors of some hundred steps add up
# The flags of each problem, whether it is stiff, and whether to split it in space.
PROBLEMS = [
    ("dilution", False, False),
    ("lotka-volterra", False, False),
    ("van-der-pol", False, False),
    ("van-der-pol --mu 30 --y0 1.5 3 --t-end 10", True, False),
    ("robertson --t-end 100", True, False),
    ("hires", True, False),
    ("heat --nx 33", True, True),
    ("heat --nx 33 --p 2", True, True),
    ("heat --nx 17 --p 2.5 --forcing 3 --t-end 40", True, False),
    ("heat --nx 17 --dim 2 --p 2 --t-end 2", True, True),
    ("heat --nx 12 --dim 3 --p 2 --t-end 0.8", True, True),
    ("barenblatt --nx 33", True, True),
    ("fisher-kpp --nx 33", True, True),
    ("burgers --nx 32", True, True),
    ("brusselator --nx 6 --t-end 1", True, True),
    ("brusselator --nx 14 --t-end 1", True, True),
    ("black-scholes --ns 31 --strike 1", True, True),
    ("richards --nz 21 --t-end 1", True, True),
    *((f"--kind {kind}", True, False) for kind in ("stiff", "scaled", "dae", "implicit")),
    *((f"--kind {kind}", False, False) for kind in ("jump", "complex", "events")),
    *((f"--kind {kind}", True, True) for kind in ("imex", "elliptic")),
    ("--kind mixing --batched", False, False),
    *((f"--kind {kind}", True, True) for kind in ("mixing-wall", "unlinear", "remote")),
]
ON_GRIDS = "heat", "barenblatt", "fisher-kpp", "burgers", "brusselator", "black-scholes", "richards"
# The exponents of the tolerances that keep each method's runs short.
IMPLICIT = {"beuler": (2, 4), "sdirk2": (2, 5), "esdirk3": (4, 8), "esdirk4": (4, 9)}
IMPLICIT |= dict.fromkeys(["esdirk5", "radau", "radau5", "radau9", "auto"], (4, 10))
EXPLICIT = {"bs3": (4, 9), "dopri5": (4, 11), "dop853": (4, 11)}
PETSC_OPTIONS = [
    "-pc_type jacobi -ksp_type bcgs",
    "-pc_type redundant -ksp_reuse_preconditioner",
    "-ksp_type preonly -pc_type bjacobi",
    "-ksp_rtol 0.1",
    "-snes_type newtonls -snes_rtol 0.5",
]


def _compiling(dice):
    return " --compile off" * (dice.random() < PLAIN_SHARE)


def _on_any_layout(dice, module, flags, splits=True):
    space = dice.choice([1, 1, 2]) if splits else 1
    ranks = dice.choice([1, 1, 2, 3] if space == 1 else [2, 2, 4])
    return ranks, [module.__file__, *" ".join(flags).split(), "--space-ranks", f"{space}"]


def draw_hard(dice):
    """Draw a case that only the truth can judge, as a kink makes a replay of its steps differ."""
    method = dice.choice(["auto", "radau", "radau5", "radau9", "esdirk3", "esdirk4", "esdirk5"])
    tol = float(f"{10 ** -dice.uniform(4, 6 if method == 'esdirk3' else 8):.2g}")
    family = dice.choice([sweep_hard.OF_ODES] * 2 + [sweep_hard.OF_GRIDS, sweep_hard.PUBLISHED])
    if family is sweep_hard.PUBLISHED:
        parts = dice.choice(family)
        flags = f"--rtol {tol} --tol {CASES[parts].options(tol)['tol']}"
    else:
        parts = "+".join(dice.sample(family, dice.choice([1, 2, 2, 3])))
        flags = f"--tol {tol} " + dice.choice(["", "--batched", "--batched --windows 2"])
    space = dice.choice([1, 1, 2]) if family is sweep_hard.OF_GRIDS else 1
    ranks = dice.choice([1, 1, 2, 3] if space == 1 else [2, 2, 4])
    layouts = ["", "", "--always-cycle", "--strategy sequential"]
    layouts += (
        ["--stage-ranks 2"]
        * (len(layouts) // 4)
        * (method.startswith("radau") and ranks == 2 * space)
    )
    flags += _compiling(dice)
    line = f"--parts {parts} --method {method} {flags} {dice.choice(layouts)} --space-ranks {space}"
    return ranks, [sweep_hard.__file__, *line.split()]


def draw_plate(dice):
    """Draw a case with a coarser grid in space, on enough time ranks to use it."""
    method, exponents = dice.choice([("radau", (4, 10))] * 3 + [*IMPLICIT.items()][1:])
    kind, dim = dice.choice(plates.KINDS), dice.choice([2, 2, 2, 3])
    flags = [f"--plate {kind} --dim {dim} --n {dice.randint(9, 30 if dim == 2 else 12)}"]
    flags += [f"--method {method} --tol {10 ** -dice.uniform(*exponents):.2g}", _compiling(dice)]
    choices = ["--windows 2", "--norm max", "--max-step 0.2", f"--breakpoints 0.5 {plates.JUMP}"]
    flags += [flag for flag in choices if dice.random() < 0.2]
    if not method.startswith("radau") and dice.random() < 0.6:
        flags += ["--always-cycle", dice.choice(["", "", "--cycle F"])]
    space = dice.choice([1, 1, 2]) if kind not in ("tied", "late") else 1
    stages = dice.choice([1, 1, 2]) if method.startswith("radau") and space == 1 else 1
    ranks = dice.choice([2, 3, 4, 5] if space * stages == 1 else [2]) * space * stages
    flags += [f"--space-coarsening on --space-ranks {space} --stage-ranks {stages}"]
    return ranks, [plates.__file__, *" ".join(flags).split()]


def draw_judged(dice):
    """Draw a case with an exact solution, whose total error is estimated or set."""
    make = dice.choice(exact.TUNED + exact.HELD_OUT + exact.ROUGH)
    shape = make().grid.shape
    points = int(shape[0] * dice.uniform(0.7, {1: 2.5, 2: 1.2, 3: 0.9}[len(shape)]))
    method = dice.choice(["auto", "auto", "radau", "esdirk3", "esdirk4", "esdirk5"])
    digits = dice.uniform(3, 7 if len(shape) < 3 and method != "esdirk3" else 4)
    flags = [f"--known {make.__name__} --n {points} --method {method}", _compiling(dice)]
    if make in exact.ROUGH or make is exact.stirred_box or dice.random() < 0.5:  # the box is slow
        flags += [f"--estimate-error --tol {10 ** -min(digits, 5):.2g}"]
    else:
        flags += [f"--accuracy {10**-digits:.2g}"]
    choices = ["--windows 2", "--norm max", "--always-cycle", "--checkpoint judged.h5"]
    flags += [flag for flag in choices if dice.random() < 0.2]
    return _on_any_layout(dice, exact, flags)


def draw_model(dice):
    """Draw a shape, a tensor, a drift or a shock, whose truth is a tight solve on one rank."""
    model = dice.choice(list(shapes.MODELS))
    method = dice.choice(["auto", "auto", "radau", "esdirk3", "esdirk4", "dopri5"])
    flags = [f"--model {model} --n {dice.randint(15, 24)} --method {method}", _compiling(dice)]
    flags += [f"--tol {10 ** -dice.uniform(3.5, 6):.2g}"]
    flags += [flag for flag in ("--windows 2", "--always-cycle") if dice.random() < 0.25]
    return _on_any_layout(dice, shapes, flags)


def draw_reset(dice):
    """Draw a case whose events reset the state."""
    kind = dice.choice(resetting.KINDS)
    explicit = ["bs3", "dopri5", "dop853"] * (kind not in ("stiff", "dae"))
    method = dice.choice(["auto", "radau", "esdirk3", "esdirk4", "esdirk5", *explicit])
    flags = [
        f"--kind {kind} --method {method} --tol {10 ** -dice.uniform(5, 8):.2g}",
        _compiling(dice),
    ]
    flags += [
        flag for flag in ("--windows 2", "--always-cycle", "--dense-output") if dice.random() < 0.3
    ]
    return _on_any_layout(dice, resetting, flags, splits=kind in ("grid", "ts"))


def draw_lumped(dice):
    """Draw a case with scalars."""
    method = dice.choice(["auto", "radau", "radau5", "esdirk3", "esdirk4", "esdirk5"])
    flags = [f"--kind {dice.choice(lumped.KINDS)} --method {method}", _compiling(dice)]
    flags += [f"--tol {10 ** -dice.uniform(4.5, 7):.2g}"]
    flags += [flag for flag in ("--windows 2", "--always-cycle") if dice.random() < 0.3]
    return _on_any_layout(dice, lumped, flags)


def draw(number):
    """Return the ranks and the command line of a case."""
    if (dice := random.Random(f"derived {number}")).random() < DERIVED_SHARE:
        ranks, case = sweep_derived.draw(dice)
        return ranks, [DERIVED, json.dumps(case)]
    dice = random.Random(number)
    if (family := dice.random()) < HARD_SHARE:
        return draw_hard(dice)
    if family > 1 - PLATE_SHARE:
        return draw_plate(dice)
    if family > 1 - PLATE_SHARE - JUDGED_SHARE:
        return draw_judged(dice)
    if family > 1 - PLATE_SHARE - JUDGED_SHARE - MODEL_SHARE:
        return dice.choice([draw_model, draw_model, draw_reset, draw_lumped])(dice)
    problem, stiff, splits = dice.choice(PROBLEMS)
    methods = IMPLICIT if stiff else IMPLICIT | EXPLICIT
    method, exponents = dice.choice(list(methods.items()))
    if "imex" in problem and dice.random() < 0.6:
        method, exponents = "ark4", (4, 8)
    if "mixing" in problem or "--dim 3" in problem or "--nx 14" in problem:  # these are slow
        exponents = exponents[0], min(exponents[1], 6)
    tolerance = "--tol 0 --rtol" if "scaled" in problem else "--tol"
    flags = [problem, f"--method {method} {tolerance} {10 ** -dice.uniform(*exponents):.2g}"]
    if problem.startswith("--kind"):
        flags = [*flags, *["--batched"] * dice.randrange(2), f"--late {dice.uniform(3.9, 5.3):.2f}"]
    adaptive = [
        "",
        "",
        "--always-cycle",
        "--always-cycle",
        "--always-cycle",
        "--strategy sequential",
    ]
    fixed = f"--steps {dice.choice([30, 65, 200] if stiff else [100, 300, 1000])}"
    strategy = dice.choice([*adaptive, fixed, fixed if method == "auto" else "--strategy paper"])
    t0 = int("barenblatt" in problem)
    breakpoints = ["1.3"] if "jump" in problem else [f"{t0}.3", f"{t0}.1 {t0}.7"]
    choices = {"--windows": [2, 3], "--norm": ["rms", "max"], "--breakpoints": breakpoints}
    if "sequential" not in strategy and dice.random() < 0.6:
        choices |= {"--cycle": "VWF", "--cfactor": [2, 3, 8], "--levels": [2, 3]}
        choices |= dice.choice([{"--relax": ["F"]}, {"--weight": [0.8, 1.3]}])
    if strategy in adaptive:
        choices["--controller"] = ["pi", "pid", "h211b", "expforget"]
    else:
        choices["--guess"] = ["constant"]
    flags += [f"{flag} {dice.choice(v)}" for flag, v in choices.items() if dice.random() < 0.25]
    if "jump" in problem and strategy not in adaptive:  # only an adaptive grid finds it unaided
        flags = [flag for flag in flags if "breakpoints" not in flag] + ["--breakpoints 1.3"]
    space = dice.choice([1, 1, 1, 2]) if splits else 1
    ranks = dice.choice([1, 1, 2, 2, 3, 4, 5] if space == 1 else [2, 2, 4])
    if method.startswith("radau") and ranks % (2 * space) == 0 and dice.random() < 0.5:
        flags.append("--stage-ranks 2")
    if method not in EXPLICIT and splits and dice.random() < 0.25:
        flags.append(dice.choice(PETSC_OPTIONS[: 4 if "radau" in method else 5]))
    if problem.partition(" ")[0] in ON_GRIDS and dice.random() < 0.3:
        flags.append("--space-coarsening on")
    words = " ".join([*flags, strategy, f"--space-ranks {space}", _compiling(dice)]).split()
    return ranks, [sweep_problems.__file__] * problem.startswith("--kind") + words


def judge_total_error(solution):
    stats, given = solution.stats, solution.stats["problem"]
    known = getattr(exact, given["parameter known"])(int(given["parameter n"]))
    error = rms(solution.u - known.at(solution.t))
    if accuracy := stats["options"]["accuracy"]:
        return error <= accuracy, f"{error / accuracy:.2g} of the accuracy"
    ratio = rms(solution.error) / error
    is_excused = not stats["error_trusted"] and stats["space_error"] is not None
    return is_excused or 0.5 < ratio < 2, f"the estimate is {ratio:.2f} of the error"


def judge(solution):
    """Return whether a run passed, and what happened."""
    stats, options = solution.stats, solution.stats["options"]
    if stats["status"] == "converged" and "parameter model" in stats["problem"]:
        error = shapes.distance_of(solution) / options["tol"]
        return error <= GLOBAL_ERROR, f"{error:.2g} TOL from a tight solve"
    if stats["status"] != "converged" or not np.isfinite(solution.u).all():
        return False, f"{stats['status']}: {stats['message']}"
    if stats["problem"]["problem"].endswith("lumped.py"):
        error = lumped.error_of(solution)
        bound = lumped.SPACE_ERROR + GLOBAL_ERROR * options["tol"]
        return error <= bound, f"{error:.2g} from the truth"
    if stats["resets"]:
        error = rms(solution.u - resetting.exact(stats["problem"]["parameter kind"], solution.t))
        return error <= GLOBAL_ERROR * options["tol"], f"{error:.2g} from the truth"
    if "parameter known" in stats["problem"]:
        return judge_total_error(solution)
    if "parameter parts" in stats["problem"]:
        error = sweep_hard.error_of(solution)
        text = f"{error:.2g} TOL from the truth, in {stats['solve_seconds']:.1f} s"
        return error <= GLOBAL_ERROR, text
    tol, kind = options["tol"] or options["rtol"], stats["problem"].get("parameter kind")
    distance, error = stats["verify_distance"] / tol, 0.0
    # Only an adaptive method above first order has an error in proportion to its tolerance.
    if kind and options["steps"] is None and options["strategy"] != "paper" and stats["order"] > 1:
        true = sweep_problems.exact(kind, solution.t)
        error = abs((solution.u - true) / (true if kind == "scaled" else 1)).max() / tol
        if kind == "events":
            times = [*(np.pi / 12 * np.array([1, 5, 13, 17])), sweep_problems.STOP]
            found = np.concatenate(solution.t_events)
            error = max(error, abs(found - times).max() / tol) if len(found) == 5 else np.inf
    if plate := stats["problem"].get("parameter plate"):
        error = plates.error_of(solution)
        # Whatever is raised on a coarser grid is forgiven, and so would a fault of ours be.
        if plate not in ("tied", "late") and any("raises" in note for note in stats["notes"]):
            return False, " ".join(stats["notes"])
    text = f"{distance:.2g} TOL from stepping, {error:.2g} from the truth"
    text += f", in {stats['solve_seconds']:.1f} s"
    return distance <= 1 and error <= GLOBAL_ERROR, text


def work(numbers):
    """Run cases on the ranks of this job, each leaving its results in a file."""
    from mpi4py import MPI
    from petsc4py import PETSc

    from braidpde._app.main import main as braidpde

    database = PETSc.Options()
    for number in numbers:
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        # PETSc reads a command line only as it starts, so each case's options are set by hand.
        line = " ".join(draw(number)[1])
        for name in database.getAll():  # clear() leaves the global database as it is
            database.delValue(name)
        database.insertString(next((each for each in PETSC_OPTIONS if each in line), ""))
        if line.startswith(DERIVED):
            verdict = sweep_derived.run(*json.loads(draw(number)[1][1]))
            if MPI.COMM_WORLD.rank == 0:
                Path(f"{number}.json").write_text(json.dumps(verdict))
            continue
        with contextlib.redirect_stderr(io.StringIO()) as said:
            verify = ["--verify"] * all(flag not in line for flag in _UNVERIFIED)
            braidpde([*draw(number)[1], *verify, "--quiet", "--output", f"{number}.h5"])
        print(said.getvalue(), end="", file=sys.stderr)
        if "is not local" in said.getvalue():
            Path(f"{number}.refused").touch()
        MPI.COMM_WORLD.Barrier()


def check(numbers):
    """Yield each case's verdict. Cases with the same ranks share a job, as starting one is slow."""
    left = list(numbers)
    while left:
        ranks = draw(left[0])[0]
        group = [number for number in left if draw(number)[0] == ranks][:25]
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-c", f"import sweep; sweep.work({group})"]
            done = launch(command, ranks, (len(group) + 1) * SECONDS, folder, TESTS)
            for number in group:
                left.remove(number)
                case = f"{number}: mpirun -n {ranks} braidpde {' '.join(draw(number)[1])}"
                if "remote" in case and Path(folder, f"{number}.refused").exists():
                    yield "--space-ranks 2" in case, f"{case}: refused, as it is not local"
                    continue
                if (path := Path(folder, f"{number}.json")).exists():
                    passed, text = json.loads(path.read_text())
                    yield passed, f"{case}: {text}"
                    continue
                if not (path := Path(folder, f"{number}.h5")).exists():
                    yield False, f"{case}: no results\n{done.stderr}"
                    break
                passed, text = judge(open_results(path))
                yield passed, f"{case}: {text}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--first", type=int, default=0)
    arguments, failures = parser.parse_args(), 0
    for passed, text in check(range(arguments.first, arguments.first + arguments.cases)):
        print("ok  " if passed else "FAIL", text, flush=True)
        failures += not passed
    print(f"{failures} of {arguments.cases} cases failed")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
