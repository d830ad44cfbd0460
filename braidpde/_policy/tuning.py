"""Every number that steers a strategy, with its reason. Sizes are in units of the tolerance.

None of them can make an answer wrong, except those under "Verdicts". The numbers of a single
method or linear solver stand beside it in `_methods`.
"""

import numpy as np

# Step-size control

# Long steps of high order change more from one to the next.
SAFETY_PER_ORDER = 0.02
SAFEST_ORDER = 5
LEAST_FACTOR, MOST_FACTOR = 0.2, 3.0  # an estimate holds only near the step that it came from
AFTER_FAILURE = 0.4  # Newton's method usually fails by little, where an estimate may by much
CEILING, CEILING_RISE = 0.6, 1.6  # of a failed step; and how fast that memory fades
TREND_ORDER = 7  # from it on, steps are so few that a controller must foresee their trend
LEAST_TREND, MOST_TREND = 0.5, 1.25  # Gustafsson's factor, trusted more when it is cautious
# After a second failure at about the same length, it is Newton's method that bounds the steps.
SAME_LENGTH, SLOW_CEILING_RISE = 1.75, 1.2
MOST_FORESEEN = 2.5  # further on, a polynomial of high degree predicts only noise
EVEN_LANDING = 8  # steps that share the shortening before a stop, so that none is a sliver
# An estimate that leaps from one step to the next has met a jump in the equation. Across a jump
# it can be a hundred times too small, so steps there must pass by that much.
# Smooth problems seldom leap 20-fold: a bound of 10 costs van der Pol's a tenth more calls.
SURPRISE = 20.0
WARY = 100.0
# Of the estimate expected across a jump. Round-off, near 1e-16 of it, leaps for no reason, and
# an estimate that cancels by chance has been seen at 1e-8.
JUMP_NOISE = 1e-11
WARY_ULPS = 1e4  # a shorter step could not pass by that much
SHORTEST_ULPS = 16  # below this, a shortened step could round to the one that was rejected
SHORTEST_SHARE = 1e-40  # of the first step, near t = 0, where an ulp is no bound
FORGET_HINT = 2  # rejections in a row, after which a failure is blamed on the hint
REVIEW = 32  # attempts between checks for a hopeless trajectory
MOST_FAILURES = 2000  # of Newton's method, on a trajectory that could never arrive
CHATTER_STEPS = 5000  # still to go: fewer are quicker taken than diagnosed
CHATTER_STRETCH = 100  # steps whose mean length counts: passing one jump takes fewer
CHATTER_COLLAPSE = 100.0  # of the step size, at which a compiled leg ends for such a look
CHATTER_REVIEW = 256  # attempts between looks for a sliding mode

# The first step

FIRST_SHARE = 0.01  # of the span, at most, so that no early feature is stepped over
FIRST_GUESS = 1e-4  # of that, for a stepper that shows no slope
FIRST_TRIALS = 10
FIRST_FACTORS = 0.01, 30.0  # wider than a controller's, as no trial is kept
FIRST_SETTLED = 0.9, 1.2  # a change of step within these ends the trials
FIRST_PROBE = 1e-3  # of the state: how far an Euler step moves it to show its curvature

# Stiffness of an explicit method's steps, as h |lambda| over its limit of stability

STIFF = 0.6  # a controller hovers a little below the limit
SAFELY_STABLE = 0.8  # the estimate of |lambda| may be this much too low
NEARLY_STIFF = 0.2  # a high order loses accuracy on stiff components well before the limit
STIFF_PACE = 100.0  # |lambda| over the pace of u, below which implicit steps gain nothing
IMPLICIT_TRIAL = 48  # usual steps after a switch, whose calls are spent before it is judged
FEWEST_FOR_WAVES = 32  # unknowns: for fewer, a look before the first step is not worth its calls
RETRY = 8  # times the steps at a trial that was taken back, before the next
IMPLICIT_COST = 2.0  # the time of such a call, with its solves, over that of an explicit one
STIFFNESS_REVIEW, STIFFNESS_REVIEW_SHARE = 16, 1 / 8  # steps between looks, which cost 7 calls
RECENT_STEPS = 4  # of which the longest is compared with the stiffness where they end
STIFFNESS_SAMPLES = 4  # on each rank, in a window
ROUGH_REJECTIONS, ROUGH_SHARE = 100, 0.4  # a single jump, or a smooth orbit, causes fewer
WORTH_SWITCHING = 30  # steps still to go

# Sequential stepping

LEG_VALUES, LONGEST_LEG = 100_000, 64  # a leg's states wait in memory for their output
LONGEST_FIXED_LEG = 1024  # on a given grid, where each leg starts without a prediction
SHARE_SECONDS = 0.05  # between looks at the timer and the signals of a checkpointed run

# The compiled loop. Work is in about nanoseconds, but comes from counts alone.

WORK_OF_A_STEP, WORK_OF_AN_INSTRUCTION = 1000.0, 5.0
WORK_OF_A_VALUE = 0.2  # that an instruction makes
WORK_OF_AN_UNKNOWN = {False: 2.0, True: 6.0}  # for each call, by whether the method is implicit
# What Python does between two legs takes 0.2 ms. `auto` looks for stiffness only there.
SHORTEST_COMPILED_LEG = {False: 5e6, True: 2e5}  # by whether the method may change
LONGEST_COMPILED_LEG = 2e7  # so that a signal waits for no time that a person would notice
COMPILED_LEG_VALUES = 1_000_000  # that wait in memory for their output
LONG_LAST_LEG = 200  # steps: the stiffness of fewer is not worth a look at the end
STEPS_AFTER_A_DOUBT = 2  # in Python, at first: each takes as long as fifty compiled ones
COMPILED_WORTH_IT = 32  # attempts in a leg, before it meets trouble that it leaves to Python
COMPILED_OVERHEAD = 0.01  # of a call, over that in Python
BATCH_OVER_COMPILED = 1.3  # the arithmetic of a member of a batch, which has more passes to make

# Steady states

STEADY_WINDOW = 0.25  # of the time so far, over which the change is measured
STEADY_CHANGE = 2.0  # an explicit method jitters by about a tolerance at its stability limit
STEADY_LOOK_AHEAD = 8  # long steps to the end, which must not change the state either
STEADY_SHORT_STEPS = 50_000  # of at most `max_step`, before those: an endless span must end too
STEADY_ESTIMATE = 10.0  # of such a step: no state that is a tolerance from rest gives so much
STEADY_HORIZON = 1 / 256  # of the span: the first window of cycles that may end early

# Audits of what is assumed of the user's functions

AUDIT_SHARE = 0.01  # of the calls, besides one audit at the end
AUDIT_SPACING = 1 / 8  # of the calls so far, between audits: long runs take wide, cheap batches
MOST_AUDITS = 8  # of one stretch, likewise
MOST_TURNS = 3  # times of suspected changes that an audit looks at
DIP = 0.1  # of the steps before: a smooth solution seldom shrinks them so far
COMPARED_SHARE, MOST_COMPARED = 0.02, 16  # of the steps, in which ranks compare their equations
BEFORE_TURN = 0.9  # of the time until a turn: surely before the change that has caused it
AUDIT_STRIDE = 4  # sequential steps between the states from which extremes are taken

# What speculation may spend

PILOT_STEPS = 32  # true steps, which show the trend of the step size
SPECULATION = 0.05  # of the work done or surely ahead: lost, it is within the noise of a timing
MANY_RANKS, BOLDER = 16, 2.0  # in time: they may lose a tenth, and start after half the steps
FEWEST_AHEAD = 300  # steps: fewer do not repay the set-up of more solvers
WORTHWHILE = 0.85  # a predicted time over that of stepping: the model is no better than this
PRESOLVE_LEG = 12  # steps between decisions to go on

# Costs, in steps of the fine method

LOOSE_COST = 2.0  # of a long implicit step, which takes more iterations and a new Jacobian
TWIN_COST = 5.0  # of an implicit twin's step, over the explicit method's
FINE_SWEEPS = 1.5  # in a window of cycles
CHEAP_STEPS, COARSE_SOLVES = 40, 8  # likewise, for each step of the presolve
# Passes of the guide in a guided window. On many ranks its correction is mostly linear solves.
GUIDE_IN_SERIES, GUIDE_IN_PARALLEL = {False: 3.0, True: 1.5}, 7.0
GUIDED_SWEEPS = 1.1  # fine ones, with the trial steps and the mending
COSTLIEST_GUIDE = 0.4  # of the fine work that it has revealed: it is then given up
GUIDE_STEPS = 2.0  # times the q-th root of the size: the steps of a usual guide
GUIDE_SHARE = 0.15  # of the fine work, as predicted: a costlier guide is not tried

# The presolve

# Its accuracy, relative to the solution, is enough for cycles to converge from. Explicit steps are
# cheap, and their problems damp no errors, so they get more.
LOOSE_IMPLICIT = 1e-3
LOOSE_EXPLICIT = 1e-4
LEAST_RATIO = 4  # of its steps to the fine ones
LOOSE_NEWTON = 1e-3  # of a loose step's tolerance, which its stages may be off by
LEAST_REACH, FIRST_REACH, MOST_REACH = 16, 256, 1024  # its steps in a window
PRESOLVE_BYTES = 2**27  # that their states may take
MOST_FINE_STEPS = 2_000_000  # in a window, as every rank holds the window's grid
AFTER_PRESOLVE, PAST_FAILURE = 64, 1.1  # steps, and a share of its length, to pass a failed one

# Runs that forget. The memory is the time in which a perturbation falls tenfold.

PROBE_REACH = 64  # steps of a presolve that only looks for the memory, at least
PROBE_SHARE = 0.02  # of the steps ahead, if that is more
GOOD_GUIDE = 0.5  # the cost of a guided window, below which that look is put off
STATIONARY = 1.5  # steps that grow by less, from one quarter of them to the next, have settled
LONG_RUN = 4  # times the span of those two quarters, still to go
FORGOTTEN = 1e-3  # of a perturbation, before its rate is believed
FADING, FADING_CREDIT = 0.1, 2.0  # a perturbation that has fallen so far earns a larger budget
MEMORIES_AHEAD = 24  # fewer leave too few segments
MEMORIES_A_STEP = 20  # twice the decades that one step can show a perturbation to fall by
MEMORY_MARGIN = 1.15  # on its measure, as a lead-in that is too short costs a second sweep
SHORTEST_SEGMENT, LONGEST_SEGMENT = 5, 200  # memories: a join must heal, a checkpoint must come
EXTRA_FOR_BATCHES = 0.3  # of the work, that lead-ins and joins may add merely to widen a batch
MERGE = 1.5  # memories that a join usually takes to heal
LEAD_IN = 1e4  # times the presolve's tolerance: the error from which a lead-in starts
# Decades by which a lead-in is looser than the error that it may leave, by whether the method's
# steps end more accurately than its estimate says, as Radau's do.
LEAD_SHIFT = {False: -0.5, True: 1.0}
COARSE_ERROR = 1.0  # times the presolve's tolerance: what a coarser grid usually leaves of that
RANKS_FOR_COARSE_PROBE = 4  # in time: fewer spend too little of their time on it
MOST_SPLITTINGS = 3  # of the steps of a join that miss the tolerance
MOST_SEGMENT_STEPS = 20  # times those expected
KEEP_GAP = 4  # steps between the states that a join may restart from, at first

# Windows of cycles

MARGIN = 0.95  # a marched step must still pass when its start has moved a little
SURVEY_STEPS = 4, 6  # in each step of the presolve: enough for estimates near their asymptote
SURVEY_CYCLES = 6
SURVEY_NEWTON = 1e-6  # of the presolve's tolerance
FAR_OFF = 1000.0  # an error of the presolve, in units of its own tolerance
CONTRACTING = 0.5  # a rate of convergence, at worst
LOOSELY_CONVERGED = 1e-3  # of the presolve's tolerance: a rate then means nothing
FEWEST_INTERVALS = 3
# A probe after a failed long step now and then takes a smooth equation for a kinked one. A true
# kink is found in more stages than this, and than this share of the failures.
SURE_KINKS = 20
SURE_KINK_SHARE = 0.5
RATES = 0.005, 0.5  # between which a measured rate of convergence is believed
JUMPY = 1.2  # a first step that wants this many times its neighbours' has measured a jump
BASE_STEPS = 4  # an interval, in the cheapest sweep
TOP_RUNG = 1.25  # times the steps from which extrapolation leaves about a tolerance
RUNG_SHARE = 3  # a cheap sweep has at most a third of the steps of the next costlier one
MOST_SWEEPS = 12
MOST_INNER_CYCLES = 6
MOST_SETBACKS = 2
PROGRESS = 0.3  # of the error, that a fine sweep and its cycles must leave
NEGLIGIBLE = 1 / 8  # of the target, that Newton's method may leave in a whole cheap sweep
WASTEFUL = 0.8  # of an interval's steps: if fewer would do, it is stepped through again
SMALL_JUMP = 0.1  # in the iterate, which spoils no estimate after it
MOST_MENDING = 30  # times an interval's steps
MOST_LEGS, SHORTEST_LEG = 32, 16  # of a fine sweep, with a checkpoint after each
NESTED_FACTOR = 4  # between coarse levels
BALANCE = 3  # passes of a coarse solve for each sweep, which sets the best number of intervals

# Guided windows

GUIDE_SLACK = 0.5  # its errors are jumps in the iterate, which the first fine estimates see
LOOSE_GUIDE = 2e-4  # of the root of the size: on orbits, five times that needs a second sweep
GUIDE_LEFT = 0.1  # what rounds may leave of a guide in flight: little beside those errors
GUIDE_STRETCH = 1.5  # of its steps: a correction needs fewer digits than the solution
DENSITY_SAMPLES, STEPS_A_SAMPLE = (2, 12), 40  # in a step of the guide; fine steps for each
DENSITY_TRIALS = {False: 2, True: 3}  # fine steps at each sample, by whether they are implicit
INTERVALS_A_RANK = 6  # so that mending one does not double a rank's work
FEW_INTERVALS = 3  # on many ranks, where the correction of six would rival their sweep
FEWEST_INTERVAL_STEPS = 8
# The size to which a correction is magnified: far above the noise of Newton's method, and so far
# below the solution that the guide's response is linear.
LEAST_MAGNIFIED = 300.0
MAGNIFIED_SHARE = 1e-7
MAGNIFIED_EXPLICIT = 1e-8  # of the solution, for a guide whose only noise is round-off
GUIDED_ATTEMPTS = 3
LINEARISED_SHARE = 0.3  # of the target, that linearised steps may leave of a correction
MOST_LINEARISED, POOR_LINEARISED = 3, 0.15  # iterations with them; a rate that would need more
CORRECTABLE = 1e-3  # of the solution: from further off, another sweep would not converge

# Coarser grids in space

COARSENING = {
    1: 8.0,
    2: 5.0,
    3: 4.0,
}  # of each axis, by dimension: a sequential solve is then cheap
AMPLE_GAPS = 32  # along an axis: beyond them a guess gains little, so they grow as a square root
FEWEST_GAPS = 8  # which still hold a whole wave
COARSE_SHARE = 0.2  # of a space rank's unknowns: a larger grid would hold the ranks up

# Steps in flight. The costs are in sequential steps, from the journals of runs with a core a rank.

# Of one flight, with its moves and its set-up, by whether the function is traced and so is cheap:
FLIGHT_ROUNDS = {True: 6.0, False: 4.0}
FLIGHT_HOP = 0.21, 0.12  # of passing a move on, for each step: on a large grid, and on a small one
SCOUT_COST = 0.35  # for each step, were its grid as fine. As much again overlaps the flights
ENOUGH_IN_FLIGHT = 8  # steps, to break even where the function costs nothing
FLIGHT_MARGIN = 0.8  # of a controller's target, since one step that is too long delays all
SCOUT_STRETCH = 2.0  # of its steps, which still err less than its grid does
SCOUT_ATTEMPTS = 16  # for one flight, beyond one for each rank
LAYER_STEPS = 5  # of its first steps, after which it has seen a layer
LEAST_LAYER_GROWTH = 0.1  # of a step, for each unit of time: slower than any diffusion's
MOST_SPARE = 1.5  # times the steps that are wanted
SPLITS = 0.5, 8.0  # of a step that is laid out anew: its estimate holds only so far
MOST_ROUNDS = 16  # twice the usual
ROUNDS_TO_JUDGE, SLOW_ROUNDS = 3, 0.6  # a rate at which Newton's method needs its safeguards
USUAL_RATE = 0.04  # with a good Jacobian. A lower one may have been luck
POOR_GUESS = 3e-3  # of the solution: a Jacobian from so far off spoils that rate
SAME_JACOBIAN = 1e-5  # likewise: from so near, it is as good as any
LANDING = 2.0  # the least margin on the prediction of what a landing will leave
LEAST_WORTH = 0.25  # of a flight's steps, in sequential ones: spare ranks alone leave over half
MOSTLY_GOOD = 0.6  # of a flight: the next takes the rest sooner than another landing would
MOST_LANDINGS = 3

# Textbook cycles, as in the paper

COARSEST = 64  # steps
COARSEST_SLACK = 0.75
FIRST_REFINEMENT, REFINE_EVERY = 5, 3  # cycles
MOST_PARTS = 10_000  # an estimate that asks for more is too far from its asymptote to trust
MOST_CYCLES, MOST_LOST = 100, 12  # in a window; and without progress
STALLING = 0.7  # of the error, left by a cycle
NEAR_ENOUGH = 1e-2  # of the solution: a residual at which estimates mean something
MEANINGFUL = 1e3  # an estimate below this counts even on a solution of size zero

# Verdicts

HOPELESS = 1 / float(np.finfo(float).eps)  # an error this large means a blow-up
BLOWN_UP = 1e4  # a growth of the solution that, more than any limit, explains too many steps
FAILING_SHARE = (
    0.2  # failures of Newton's method a step: so many, and not the estimates, set the steps
)
RESIDUAL_SUM = 0.1  # the share of all residuals that may survive where a coarse level damps them
ROUNDING = 8  # ulps that a step adds, at random
EARLY_WINDOW = 10.0  # a window before the last aims this much lower, as the rest may amplify it
MISFIT_MARGIN, LEAST_MISFIT = 1.5, 0.1  # on a rate that has been seen once; and the least such
ROUNDING_OF_FLIGHTS = 100  # steps' worth, as the change of basis amplifies it
CURVATURE = 10.0  # a linear correction is off by this times its share of the solution

# Ranks

# By dimension, the unknowns whose work takes as long as the exchanges of a step on two ranks:
EXCHANGES = {2: 6500, 3: 11_000}
EXCHANGES_A_DOUBLING = 0.25  # of the ranks: their sums take longer, and more of them can be late
UNKNOWNS_FOR_STAGE_RANKS = 5000  # with fewer, PETSc's solve is quicker than sending its result
MOST_STAGE_RANKS = 4

# Events. A function is clear of zero if it is further off than so many tails and bends of its
# samples. Samples of an unresolved wave have so small a tail once in some ten thousand times, and
# the bends cover a peak between samples and the error of a path that is only interpolated.
EVENT_TAILS = 300.0
EVENT_BENDS = 0.75
EVENT_STEADY = 0.25  # least over largest slope; a parabola that turns between samples has 0.1
EVENT_ROUGH = 0.01  # a tail of this share of the change means that the samples resolve nothing
EVENT_RIPPLE = 1e-6  # a smaller wave on a slope needs 100,000 periods in a piece to turn it round
EVENT_NARROWEST = 2.0**-26  # of a step: a parabola dips by round-off between zeros that are so near
EVENT_SHALLOW = 10.0  # tolerances, by which a step's polynomial may dip where the solution does not
EVENT_MOST_PIECES = 100_000  # of one step: enough for 10,000 periods, and only seconds on noise
EVENT_LOW_DEGREE = 5  # up to which steps are so short that a cubic through four states follows them
EVENT_GROWTH = 2.0  # a step this much longer than the two before it is not foretold by them

# Resets. Times are in ulps, of the time or of the step. An event's blur is what round-off and the
# error of a crossing's time leave open of its value.
RESET_AT_ONCE = 64  # ulps: Brent's method leaves 8 open, and no step fits between such times
RESET_FIRST_PROBE = 512  # ulps, in which an event that keeps its speed gets clear of its blur
RESET_PROBE_GROWTH = 8.0  # a bounce that a probe overshoots is then under 100 times clear of zero
RESET_AT_ZERO = 4.0  # blurs, within which a reset has left its event at zero
RESET_CLEAR = 32.0  # blurs, beyond which the ratio of two values is right to a fifth
RESET_SLIGHT = 1e-3  # tolerances: what is left of a constraint, and what no reset means as a move
RESET_FROM_REST = 3.0  # in twice the time, a steady motion goes 2 times as far, and a fall 4 times
RESET_CLOSEST = 4096  # ulps between two resets of one event: the probes need room in between
RESET_CROWD = 1000  # resets of one event, whose pace is no passing burst
RESET_GAPS = 4  # whose longest foretells the next, as several events may take turns
RESET_OVERSHOOT = 1.25  # of that gap: a window that just misses the reset needs a second one
RESET_BLUR = 2.0  # differences between two solves' times of a reset, which bound the better's error
