"""Random combinations of options, each checked against sequential stepping on its own grid.

A case passes if it ends in time, and either admits that it has not converged or is within TOL.
`--first N --cases 1` repeats case N.
"""

import argparse
import faulthandler
import json
import random
import sys
import tempfile
from pathlib import Path

from launch import TESTS, launch

SECONDS = 240  # for one case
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
    ("heat --nx 9 --dim 2 --p 2", True, True),
    ("barenblatt --nx 33", True, True),
    ("fisher-kpp --nx 33", True, True),
    ("burgers --nx 32", True, True),
    ("brusselator --nx 6 --t-end 1", True, True),
]
# The exponents of the tolerances that keep each method's runs short.
IMPLICIT = {"beuler": (2, 4), "sdirk2": (2, 5), "esdirk3": (4, 8), "esdirk4": (4, 9)}
IMPLICIT |= {"esdirk5": (4, 10)}
EXPLICIT = {"bs3": (4, 9), "dopri5": (4, 11)}


def draw(number):
    """Return the ranks and the command line of a case."""
    dice = random.Random(number)
    problem, stiff, splits = dice.choice(PROBLEMS)
    methods = IMPLICIT if stiff else IMPLICIT | EXPLICIT
    method = dice.choice(list(methods))
    flags = [problem, f"--method {method} --tol {10 ** -dice.uniform(*methods[method]):.2g}"]
    adaptive = ["", "--always-cycle", "--always-cycle", "--always-cycle", "--strategy sequential"]
    fixed = f"--steps {dice.choice([3, 10, 65, 300, 1000])}"
    strategy = dice.choice([*adaptive, "--strategy paper", fixed, fixed])
    t0 = int("barenblatt" in problem)
    breakpoints = [f"{t0}.3", f"{t0}.1 {t0}.7"]
    choices = {"--windows": [2, 3], "--norm": ["rms", "max"], "--breakpoints": breakpoints}
    if "sequential" not in strategy:
        choices |= {"--cycle": "VWF", "--cfactor": [2, 3, 8], "--levels": [2, 3]}
        choices |= dice.choice([{"--relax": ["F"]}, {"--weight": [0.8, 1.3]}])
    if strategy in adaptive:
        choices["--controller"] = ["pi", "pid", "h211b", "expforget"]
    else:
        choices["--guess"] = ["constant"]
    flags += [f"{flag} {dice.choice(v)}" for flag, v in choices.items() if dice.random() < 0.25]
    space = dice.choice([1, 1, 1, 2]) if splits else 1
    ranks = dice.choice([1, 2, 3, 4, 5] if space == 1 else [2, 4])
    return ranks, " ".join([*flags, strategy, f"--space-ranks {space}"]).split()


def judge(stats):
    """Return whether a run passed, and what happened."""
    if stats["status"] != "converged":
        # If only --verify objected, the run would have been marked converged without it.
        return "from sequential stepping" not in stats["message"], stats["message"]
    distance = stats["verify_distance"] / stats["options"]["tol"]
    return distance <= 1, f"{distance:.2g} TOL in {stats['solve_seconds']:.1f} s"


def work(numbers):
    """Run cases on the ranks of this job, each leaving its summary in a file."""
    from mpi4py import MPI

    from braidpde._app.main import main as braidpde

    for number in numbers:
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        braidpde([*draw(number)[1], "--verify", "--quiet", "--json", f"{number}.json"])
        MPI.COMM_WORLD.Barrier()


def check(numbers):
    """Yield each case's verdict. Cases with the same ranks share a job, as starting one is slow."""
    left = list(numbers)
    while left:
        ranks = draw(left[0])[0]
        group = [number for number in left if draw(number)[0] == ranks][:10]
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-c", f"import sweep; sweep.work({group})"]
            done = launch(command, ranks, (len(group) + 1) * SECONDS, folder, TESTS)
            for number in group:
                left.remove(number)
                case = f"{number}: mpirun -n {ranks} braidpde {' '.join(draw(number)[1])}"
                if not (path := Path(folder, f"{number}.json")).exists():
                    yield False, f"{case}: no summary\n{done.stderr}"
                    break
                passed, text = judge(json.loads(path.read_text()))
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
