"""Random expressions: a trace against NumPy itself, and its derivative against differences."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import sparse, special

from braidpde._trace.dependence import columns_read, is_linear
from braidpde._trace.derivative import PARTIALS, derivative
from braidpde._trace.tape import Tape
from braidpde._trace.tracer import Tracer, Untraceable

N = 6
DATA = np.linspace(-1, 2, N)
MATRIX = np.triu(np.cos(np.arange(N * N)).reshape(N, N))


def assigned(x, y):
    out = np.zeros_like(x + y)
    out[1:-1] = x[2:] - y[:-2]
    view = out[::2]
    view *= 3
    out[0] += y[-1]
    return out


def masked(x, y):
    out = x + 0 * y
    out[y < 0] = 2.0
    return out


ANY = [
    lambda x, y: x + y,
    lambda x, y: x - y,
    lambda x, y: x * y,
    lambda x, y: x / y,
    lambda x, y: -x,
    lambda x, y: x**2 - y**3,
    lambda x, y: x**-2,
    lambda x, y: abs(x),
    lambda x, y: np.exp(x / 3),
    lambda x, y: np.sin(x) * np.cos(y),
    lambda x, y: np.roll(x, 2) + y[::-1],
    lambda x, y: np.concatenate([x[:2], y[2:]]),
    lambda x, y: x - y.sum() + np.mean(x),
    lambda x, y: np.array([x[k] * y[k - 1] for k in range(N)]) + 0 * x,
    lambda x, y: np.append(np.diff(x), y[0]),
    lambda x, y: (x.reshape(2, 3).T * y[:2]).ravel(),
    lambda x, y: sparse.csr_matrix(MATRIX) @ x,
    assigned,
]
REAL = [
    lambda x, y: np.maximum(x, y),
    lambda x, y: np.minimum(x, 0.3) + np.fmax(x, y),
    lambda x, y: np.where((x > y) | ~(y <= 0.5), x, -y),
    lambda x, y: x * (y > 0) + np.sign(y) + np.floor(x),
    lambda x, y: np.clip(x, -1, y),
    lambda x, y: np.sqrt(x) + np.log(y),
    lambda x, y: abs(x) ** 1.5 + 2**y,
    lambda x, y: np.tanh(x) + np.arctan2(x, y) + special.erf(y),
    lambda x, y: np.pad(x, 1, "edge")[2:] + np.polyval([1.0, -2.0, 0.5], y),
    masked,
]
COMPLEX = [lambda x, y: 1j * x + y.conj(), lambda x, y: x.real - 2j * y.imag]
LEAVES = [
    lambda t, y: y,
    lambda t, y: y * DATA + t,
    lambda t, y: np.full_like(y, 0.7),
    lambda t, y: y[1] + DATA + 0 * y,
]


def expressions(operations):
    def grow(parts):
        def join(operation, a, b):
            return lambda t, y: operation(a(t, y), b(t, y))

        return st.builds(join, st.sampled_from(operations), parts, parts)

    return st.recursive(st.sampled_from(LEAVES), grow, max_leaves=6)


def traced(function, is_complex=False, n=N):
    parts = 1 + is_complex
    tracer = Tracer(0.0, np.zeros(n * parts), batched=False)

    def call():
        f = tracer.lift(function(tracer.time(), tracer.unknowns((n,), 0, parts, is_complex)))
        return tracer.expression(tracer.outputs(f.spread_to((n,)), 0, parts, is_complex))

    return tracer.run(call)


def both(function, t, states):
    """Return the tape's values for a batch, and NumPy's, with a state in each row."""
    is_complex = states.dtype == complex
    tape = Tape(traced(function, is_complex), states.view(float).shape[1])
    ours = tape.evaluate(t, states.view(float).T).T.copy().view(states.dtype)
    with np.errstate(all="ignore"):
        return ours, np.array([function(*each) for each in zip(t, states.copy(), strict=True)])


def assert_close(ours, theirs):
    """Where an expression cancels, its rounding is that of its terms."""
    scale = np.abs(theirs[np.isfinite(theirs)]).max(initial=1.0)
    np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9 * scale)


@settings(max_examples=300)
@given(expressions(ANY + REAL), st.integers(0, 2**32), st.sampled_from([1, 3, 8, 50]))
def test_a_tape_gives_what_numpy_gives(function, seed, width):
    random = np.random.default_rng(seed)
    states = random.normal(size=(width, N))
    odd = random.random(states.shape) < 0.1
    states[odd] = random.choice([np.nan, np.inf, -np.inf, 0.0], odd.sum())
    ours, theirs = both(function, random.normal(size=width), states)
    assert_close(ours, theirs)


@settings(max_examples=150)
@given(expressions(ANY + COMPLEX), st.integers(0, 2**32))
def test_a_tape_gives_what_numpy_gives_on_complex_numbers(function, seed):
    random = np.random.default_rng(seed)
    states = random.normal(size=(3, 2 * N)).view(complex)
    states[0, 2] = np.nan
    ours, theirs = both(function, random.normal(size=3), states)
    assume(np.isfinite(theirs[1:]).all() and abs(theirs[1:]).max() < 1e6)
    assert (np.isfinite(ours) == np.isfinite(theirs)).all()
    assert_close(*(np.where(np.isfinite(theirs), x, 0) for x in (ours, theirs)))


def jacobians(function, y):
    """Return the trace's, and central differences of the function over two distances."""
    n = len(y)
    tape = Tape(derivative(traced(function, n=n)), n)
    ours = tape.evaluate(np.full(n, 0.4), np.tile(y[:, None], n), np.eye(n))
    with np.errstate(all="ignore"):
        return ours, *(
            np.array([function(0.4, y + v) - function(0.4, y - v) for v in d * np.eye(n)]).T / 2 / d
            for d in (1e-5, 1e-6)
        )


@settings(max_examples=150)
@given(expressions(ANY + REAL), st.integers(0, 2**32))
def test_the_derivative_and_its_pattern(function, seed):
    ours, far, near = jacobians(function, np.random.default_rng(seed).uniform(0.2, 1.5, N))
    assume(np.isfinite(near).all() and np.allclose(far, near, 1e-6, 1e-6))
    finite = np.isfinite(ours)  # the root of an exact 0 has no derivative, and differences step in
    np.testing.assert_allclose(ours[finite], near[finite], rtol=1e-5, atol=1e-5)
    outside = np.ones((N, N), bool)
    outside[columns_read(traced(function), N)] = False
    assert not near[outside].any()


@pytest.mark.parametrize("name", PARTIALS)
def test_the_derivative_of_each_ufunc(name):
    ufunc = getattr(np, name, None) or getattr(special, name)
    shift = float(name == "arccosh")

    def function(t, y):
        return ufunc(*(y + shift, y[::-1] ** 2)[: ufunc.nin])

    ours, _, near = jacobians(function, np.array([0.31, 0.77]))
    np.testing.assert_allclose(ours, near, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("function", "linear"),
    [
        (lambda t, y: MATRIX @ y / 3 - DATA * y + np.sin(t), True),
        (lambda t, y: np.where(DATA > 0, y, -y[::-1]) * 2, True),
        (lambda t, y: t * y, False),
        (lambda t, y: np.where(t > 1, y, -y), False),
        (lambda t, y: -y + (y > 1e9), False),
        (lambda t, y: 1 / y, False),
        (lambda t, y: abs(y), False),
    ],
)
def test_what_is_proved_linear(function, linear):
    assert is_linear(traced(function)) == linear


def test_a_long_expression_reuses_its_registers():
    def function(t, y):
        for _ in range(2000):
            y = np.sin(y) + t
        return y

    assert Tape(traced(function), N).program.registers <= 4
    assert_close(*both(function, np.array([0.1]), DATA[None]))


def test_a_function_cannot_hide_that_it_needs_numbers():
    def function(t, y):
        try:
            return y * float(t)
        except Exception:
            return y

    with pytest.raises(Untraceable, match=r"float\(t\)"):
        traced(function)


def after(statements):
    """Return a function that runs some statements on d = 1 - y, and returns d."""

    def function(t, y):
        names = {"np": np, "t": t, "y": y, "d": 1 - y, "MATRIX": MATRIX}
        exec(statements, names)
        result = names["d"]
        names.clear()
        return result + 0 * y

    return function


@pytest.mark.parametrize(
    "statements",
    [
        "e = d.astype(float, copy=False); e[0] = 1",
        "d.real[0] = 2",
        "e = d.conj(); e *= 2",
        "e = np.array(d); e *= 2",
        "d = np.where(t > 0, 1.0, 2.0); e = d; e *= 2",
        "d = y[0]; e = d; e *= 2",
        "e = d[0, ...]; e *= 2",
        "d[:] = y > 0; d = d + d",
        "d[0] = y[0] > 0; d[1] = y[1] > 0; d = d[0] + d[1]",
        "e = np.concatenate([y > 0, y]); d = e[0] + e[1]",
        "d = np.diff(np.append(y > 0, y[0] > 9))",
        "d = (y > 0).prod() + (y > -9).prod() + (y > -9).sum()",
        "d = np.where(y > 0, 1, 3) / 2 + np.where(y > 0, 2, 0) ** 2",
        "d = np.asarray(y).sum() + np.asarray(y)[1] + np.array([y, d]).sum()",
        "d = MATRIX.dot(y) + np.sin(np.array([y[1], t]))[0]",
    ],
)
def test_aliases_and_types_mean_what_they_do_in_numpy(statements):
    states = np.random.default_rng(0).normal(0.5, size=(8, N))
    assert_close(*both(after(statements), np.linspace(-1, 1, 8), states))


@pytest.mark.parametrize(
    "statements",
    [
        "e = np.asarray(d); e *= 2",
        "e = np.asarray(d); d[0] = 1; d = e",
        "e = np.broadcast_to(d, (2, 6)); d[0] = 1; d = e[1]",
        "e = 1j * d; e.imag[0] = 1; d = abs(e)",
        "d = np.where(y > 0, 1, 0); d[0] = t",
        "d = y > 0; d[0] = t",
        "d = np.reciprocal(np.where(y > 0, 2, 3))",
        "d = (y > 0) @ (y > 0)",
        "d = abs(y > 0) + (y > 0)",
        "d = (y > 0) * np.uint8(1) - np.uint8(2)",
        "d = np.sin(y > 0)",
        "d = np.sin(np.broadcast_to(y, (9000, 6)) * t).sum(axis=0)",
    ],
)
def test_what_doubles_cannot_mimic_or_numpy_does_faster_is_refused(statements):
    with pytest.raises(Untraceable):
        traced(after(statements))
