"""The decisions behind sensitivities and gradients. Sizes are in tolerances."""

import math

import numpy as np

from .._base.types import Array

SHARE_OF_ITERATIONS = 0.02  # of a step's tolerance: what they leave has one sign, and adds up

# The steps:
MOST_PARTS = 8  # into which a step is split at once
ALLOWED = 2.0  # for an estimate: they overstate, and a step that is split costs twice as much
_AIM = 0.6  # for the estimate of a part
LONGEST_STEP = 1 / 8  # of the span: the state may rest while a change of it would not
FRESH_STEP = 1e-3  # of the span: the longest that follows no other, as it cannot see its own start
_MOST_STAGES, _FURTHER_STAGES = 8, 2  # over those of the solution, so that its grid mostly serves
_MOST_STEPS = 200, 50_000  # times those of the solution, and so many more: noise would never end
_DAMPING = 10.0  # by a step, at least, of a mode that is far too fast for it
_OF_THE_WORST_MODE = 4.0  # its error, if it alone were as large as the solution

# The tolerances:
_SMALL_PARAMETER = 3.0  # times its own size: the unit of one that is well under 1
_ROUND_OFF = 1e13  # tolerances: the largest size whose last digits can be had
_WITH_CONSTRAINTS = 100.0  # times tighter
_FINEST_SHARE = 0.1  # of the solution's own relative tolerance, for a change that outgrows it
_USUAL_DIGITS, _FURTHER_DIGITS = 1e8, 1e2  # for a solution that is far below 1
WORTH_REPEATING = 5.0  # a step's error by a tolerance that is known only after the run
AMPLIFYING = 30.0  # the growth of a change, from which the solution's own error may spoil it
_TIGHTEST, _LOOSEST = 1e-4, 0.1  # factors on the tolerance, for a second run
_AT_KINKS = 3e-3  # there the solution is some tens of tolerances off, which moves the jump of J
_DIP = 0.25  # of the longest steps before and after
UNSTABLE_LIMITER = 1e5  # such a growth would turn the error of the steps into that of the change
UNDETERMINED = 0.02  # of a derivative: a change by that run that leaves it no digit to trust

# The comparison with two neighbouring solutions:
_CHECKED_SIZE, _LOOSEST_CHECK = 1e7, 0.01  # their size at least, and the factor on the tolerance
_SIGNAL = 1e5  # their difference, in their own tolerances
_FARTHEST = 5e-3  # of a parameter's scale
_AGREEMENT = 1e-4  # of the difference
NOISE_OF_SOLUTIONS = 10.0
TRIES, NEARER, TIGHTER = 3, 3.0, 30.0  # from each to the next
APPROACHES, APPROACH = 7, 10.0  # of neighbours that are too far apart
_BENT, _OWN_ERROR = 3.0, 300.0  # on a kink the bend equals the slope; of the solution between them
STAYING = 0.3  # of a gap: it changes by less from try to try if a jump makes it


def stages_for(degree: int, is_factored: bool) -> int:
    """Real shifts are known to converge well for four stages alone."""
    return min(degree + _FURTHER_STAGES, _MOST_STAGES) if is_factored else 4


def parts_for(error: float, order: int) -> int:
    """Return into how many parts to split a step with this estimate, which may be infinite."""
    if not error < np.inf:
        return MOST_PARTS // 2
    return min(math.ceil((error / _AIM) ** (1 / order)), MOST_PARTS) if error else 1


def most_steps(of_solution: int) -> int:
    return _MOST_STEPS[0] * of_solution + _MOST_STEPS[1]


def longest_for_a_mode(constant: float, stages: int, size: float) -> float:
    """Return the largest z for which a step's polynomial follows exp(z), at this size.

    It misses by the constant times z^q, with q = stages + 1.
    """
    return float((_OF_THE_WORST_MODE / (constant * size)) ** (1 / (stages + 1)))


def share_of_age(longest: float, stages: int) -> float:
    """Return the longest step, over the time for which modes have decayed, that suits them all.

    A mode has fallen to exp(-x) by then, with z = share x, and x^q exp(-x) is at most (q / e)^q.
    """
    return longest * math.e / (stages + 1)


def ages_between(a: float, b: float, share: float, size: float) -> Array:
    """Return points that split a step, so that no part is longer than a share of max(age, 1).

    By the age 1 the steps must also have damped the modes that are far too fast for them.
    """
    early = max(1 / share, math.log(size, _DAMPING))  # steps up to that age
    first, last = (early * age if age < 1 else early + math.log(age) / share for age in (a, b))
    inner = np.linspace(first, last, math.ceil(last - first) + 1)[1:-1]
    return np.where(inner < early, inner / early, np.exp(share * (inner - early)))


def strictness(scales: Array, sizes: Array | None, solution: float) -> Array:
    """Return the factors on the errors of changes by parameters of these scales.

    The error of a derivative times the parameter is held to the tolerance. For a parameter under 1
    that is tightened, towards the derivative's own error. If the `sizes` of those changes are known
    to be far below that of the `solution`, it is tightened until they have as many digits.
    """
    wanted = _SMALL_PARAMETER if sizes is None else np.fmax(_SMALL_PARAMETER, solution / sizes)
    return np.minimum(wanted, np.maximum(1 / scales, 1.0))


def working_size(solution: float, of_ones: float) -> float:
    """Return the size against which relative errors count, given that of a state of ones.

    A solution that is nearly 0 says little about its changes, so it counts as nearer to 1.
    """
    most = _ROUND_OFF / 10 if solution < 1 else max(_FURTHER_DIGITS * solution, _USUAL_DIGITS)
    return max(solution, min(of_ones, most), 1 / SHARE_OF_ITERATIONS)


def share_of_adjoint(size: float, is_algebraic: bool) -> float:
    """Return the relative error that an iteration of the adjoint may leave.

    The multipliers of constraints have no natural unit, and may hide the others in a norm.
    """
    share = SHARE_OF_ITERATIONS / size
    return max(share / _WITH_CONSTRAINTS, min(share, 10 / _ROUND_OFF)) if is_algebraic else share


def finest_share(size: float) -> float:
    """Return the least error that is asked of a change, over its own size."""
    return max(_FINEST_SHARE / size, 1 / _ROUND_OFF)


def has_a_dip(steps: Array) -> bool:
    """Tell whether steps get far shorter and then longer again, as they do at a kink."""
    before, after = np.maximum.accumulate(steps), np.maximum.accumulate(steps[::-1])[::-1]
    return bool((steps < _DIP * np.minimum(before, after)).any())


def tightest(size: float) -> float:
    """Return the least factor on the tolerance that keeps it well above round-off."""
    return 10 * size / _ROUND_OFF


def tightening(growth: float, has_kinks: bool, size: float) -> float:
    """Return the factor on the tolerance of a second run, if errors grow or there are kinks.

    Where round-off allows no tighter one it is looser, which still shows how much is determined.
    """
    factor = max(min(1 / growth, _AT_KINKS if has_kinks else _LOOSEST), _TIGHTEST, tightest(size))
    return factor if factor <= 3 * _LOOSEST else 1 / _LOOSEST


def factor_for_neighbours(size: float) -> float:
    """Return the factor on their tolerance."""
    return max(min(size / _CHECKED_SIZE, _LOOSEST_CHECK), _TIGHTEST, tightest(size))


def moves_of_neighbours(sizes: Array, factor: float, count: int) -> Array:
    """Return how far to go along changes of these sizes, of which so many are mixed.

    None shows more than it needs to, or it would hide a term that a small one lacks.
    """
    return np.fmin(_SIGNAL * factor / (sizes * math.sqrt(count)), _FARTHEST)


def are_too_far(slope: float, bend: float) -> bool:
    """Judge neighbours by half their difference, and by their mean's distance from the solution."""
    return bend > _BENT * slope + _OWN_ERROR


def allowed_gap(size: float, factor: float, moves: float) -> float:
    """Return by how much a change of this size may miss the difference of its neighbours."""
    return _AGREEMENT * size + NOISE_OF_SOLUTIONS * (factor + moves)


def shares_of_a_probe(shape: tuple[int, ...], is_rough: bool) -> Array:
    """Return factors near 1, with which the effects of a parameter's entries do not cancel.

    Neighbours among rough ones differ, so that a switch from one entry to the next shows.
    """
    if is_rough:
        numbers = np.arange(math.prod(shape)).reshape(shape)
        return (1 + np.sin(numbers**2.0) / 4) * (1 + 0.7 * (-1) ** numbers)
    slopes = (np.linspace(0, 1, n) / (2 + k**0.5) for k, n in enumerate(shape))
    return np.exp(sum(np.ix_(*slopes), np.zeros(shape)) - 0.3)
