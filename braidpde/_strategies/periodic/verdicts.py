"""What a search tells its user."""

VARYING_MASS = (
    "there is no unique periodic state: the equations conserve a quantity, which the search cannot "
    "keep at the guess's value because the mass varies. Pose the problem for the conserved density"
)
AUTONOMOUS = (
    "there is no unique periodic state: the equations do not depend on t, so any oscillation has a "
    "period of its own and may start at any phase. --periodic is for forced problems: drop it, and "
    "step through the transient"
)
RESONANCE = (
    "there is no periodic state: the forcing drives a mode that a period returns unchanged to "
    "within {:.0e}, as at exact resonance or with a net source, so the solution keeps growing. Add "
    "damping, or change the period"
)
NOT_UNIQUE = (
    "there is no unique periodic state: a period returns some mode unchanged to within {:.0e}, as "
    "it does an undamped mode that fits the period, or a conserved quantity that the search cannot "
    "keep. Add damping, or a condition that fixes that mode. If you divide by a capacity, give it "
    "as `mass=` instead"
)
CREEPS = (
    "no unique periodic state was found, and there may be none: the search has led to where the "
    "solution all but stands still, and a period returns some mode unchanged to within {:.0e}. It "
    "may creep on for ever, so look at the transient"
)
NET_SOURCE = (
    "there is no periodic state: a quantity that the equations otherwise conserve has a net "
    "source, which moves {} by {:.3g} in every period. Make the sources and the fluxes add "
    "up to 0 over the period{}"
)
TOO_STIFF = (
    "no periodic state was found: {} moves by {:.3g} in every period, and the equations are so "
    "stiff that their round-off hides any leak that would stop it. Make the fastest rates slower, "
    "or the grid coarser"
)
TOO_SLOW = (
    "no periodic state was found: a quantity is all but conserved, and its source or leak is too "
    "slow to be followed to its end. Remove that term if it does not matter, or guess nearer"
)
METER = (
    "there is no periodic state{}: {} changes by {:.3g} in every period, and no equation depends "
    "on it, as on a meter. The other unknowns have a periodic state, so leave that one out, and "
    "integrate it from the answer"
)
OF_THE_GUESS = " with the conserved quantities of the guess"
BY_THE_STEPS = ", or use more --steps if they do"
ROUND_OFF = (
    "the periodic state cannot be found to this tolerance: its slowest mode amplifies round-off "
    "{:.0e} times, so raise --tol or --rtol"
)
FIRST_PERIOD = "no periodic state was found, as the period from the guess fails: {}"
TIGHTER = "the search for a periodic state needs a tighter tolerance, at which a period fails: {}"
INADMISSIBLE = (
    "the periodic state lies at the edge of where the equations hold, and just beyond, {}"
)
BLOW_UP = (
    "no periodic state was found, and there may be none: the transient from the guess leads to a "
    "period that fails, where {}"
)
GAVE_UP = (
    "no periodic state was found in {} periods, and there may be none: the last ends {:.3g} "
    "tolerances from its start{}. Give a guess that is nearer, and check that t_span is a period"
)
HAS_GROWN = ", and the state has grown {:.0e} times"

CONSERVED = (
    "The equations conserve {}, so there are other periodic states. This one has the guess's {}."
)
IDLE_METER = (
    "No equation depends on {}, so it starts at the guess's value. It changes by {:.2g} in a "
    "period, which adds up unless it is the error of the steps."
)
STEADY = "The equations do not depend on t, so the periodic state is a steady one."
JUMPS = (
    "The equations differ at the two ends of the period, in {}. The answer is for a forcing that "
    "jumps back there, as a sawtooth does. If it should not, check that t_span is a whole period."
)


def unstable(growth: float) -> str:
    by = f"by {100 * (growth - 1):.2g}%" if growth < 1.9 else f"{growth:.3g} times"
    return (
        f"The periodic state is unstable: a disturbance grows {by} in each period, so no transient "
        "settles on it. Another guess may lead to a stable one."
    )


def conserved(count: int) -> str:
    if count == 1:
        return CONSERVED.format("a quantity, such as a total mass", "value of it")
    return CONSERVED.format(f"{count} quantities, such as total masses", "values of them")
