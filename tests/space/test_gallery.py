"""Each problem of the gallery, with no flags, against a known answer."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from scipy.special import ndtr

import braidpde


def run(name, parameters=None, **options):
    """Return the coordinates, the times and the states."""
    solution = braidpde.solve(braidpde.load_problem(name, **parameters or {}), **options)
    return solution.to_xarray()["x"].values, solution.t, solution.u


def test_the_wall_tends_to_the_flux_of_its_resistances():
    x, _, u = run("layered-wall", t_end=1e7)
    interface = (x[99] + x[100]) / 2
    flux = 30 / (1 / 8 + interface / 0.8 + (0.3 - interface) / 0.04 + 1 / 25)
    assert u[-1, [0, -1]] == pytest.approx([20 - flux / 8, -10 + flux / 25], abs=1e-6)


def test_the_sphere_follows_its_series():
    r, t, u = run("cooled-sphere")
    m = np.array(
        [
            brentq(lambda m: m * np.cos(m) + 4 * np.sin(m), k * np.pi + 0.1, (k + 1) * np.pi)
            for k in range(40)
        ]
    )
    weights = 4 * (np.sin(m) - m * np.cos(m)) / (2 * m - np.sin(2 * m))
    exact = (weights * np.exp(-np.outer(t[1:], m**2))) @ np.sinc(np.outer(m, r) / np.pi)
    assert abs(u[1:] - exact).max() < 3e-4


def test_richards_is_linear_in_the_conductivity():
    z, t, head = run("richards")
    # K less its steady state is exp(-2 z) times a sum of sines, with tan(m) = -m / 2.
    exact = np.tile(0.5 + 0.5 * np.exp(-4 * z), (len(t), 1))
    for k in range(30):
        m = brentq(lambda m: 2 * np.sin(m) + m * np.cos(m), (k + 0.5) * np.pi, (k + 1) * np.pi)
        weight = quad(lambda z: -np.sinh(2 * z), 0, 1, weight="sin", wvar=m)[0]
        weight /= 0.5 - np.sin(2 * m) / (4 * m)
        exact += weight * np.outer(np.exp(-(m * m + 4) * t / 1.2), np.exp(-2 * z) * np.sin(m * z))
    assert abs(np.exp(4 * head) - exact)[1:].max() < 1e-3


def test_cahn_hilliard_keeps_its_mass_and_forms_tanh_interfaces():
    x, _, c = run("cahn-hilliard")
    assert np.ptp((c[:, 1:] + c[:, :-1]).mean(axis=1)) < 1e-8
    steepest = abs(np.gradient(c[-1], x)).max()
    assert steepest == pytest.approx(1 / (np.sqrt(2) * 0.02), rel=0.02)


def test_keller_segel_grows_at_its_linear_rate_and_keeps_its_cells():
    _, _, u = run("keller-segel", {"seed": 1e-5}, t_end=0.1, tol=1e-11)
    growth = np.log(np.ptp(u[-1, 0]) / 2e-5) / 0.1
    assert growth == pytest.approx(np.pi**2 * (30 / (1 + np.pi**2) - 1), rel=1e-3)
    cells = run("keller-segel")[2][:, 0]
    assert abs((cells[:, 1:] + cells[:, :-1]).mean(axis=1) - 2).max() < 1e-6 < cells[-1].max() - 5


@pytest.mark.parametrize("options", [{}, {"method": "ark4"}], ids=str)
def test_kuramoto_sivashinsky_agrees_with_a_spectral_method(options):
    x, t, u = run("kuramoto-sivashinsky", **options)
    k, start = np.fft.rfftfreq(128, 1 / 8), np.cos(x[::4] / 16) * (1 + np.sin(x[::4] / 16))

    def spectral(t, v):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(v) - 0.5j * k * np.fft.rfft(v * v))

    exact = solve_ivp(spectral, (0, 10), start, "DOP853", [10], rtol=1e-7, atol=1e-9).y[:, 0]
    assert t[10] == 10 and abs(u[10, ::4] - exact).max() < 0.02


def test_gray_scott_agrees_with_scipy():
    _, t, u = run("gray-scott", {"nx": 40}, t_end=200)

    def fun(t, y):
        a, b = fields = y.reshape(2, 40, 40)
        around = sum(np.roll(fields, shift, axis) for shift in (1, -1) for axis in (1, 2))
        reactions = 0.04 * (1 - a) - a * b * b, a * b * b - 0.1 * b
        return np.ravel(
            np.reshape([2e-5, 1e-5], (2, 1, 1)) * 1600 * (around - 4 * fields) + reactions
        )

    exact = solve_ivp(fun, (0, 200), u[0].ravel(), t_eval=t, rtol=1e-9, atol=1e-11).y.T
    assert abs(u.reshape(51, -1) - exact).max() < 2e-5


def test_black_scholes_gives_the_formula():
    s, _, value = run("black-scholes")
    d = (np.log(s[1:] / 100) + 0.07) / 0.2
    assert abs(value[-1, 1:] - (s[1:] * ndtr(d) - 100 * np.exp(-0.05) * ndtr(d - 0.2))).max() < 2e-3


def test_the_pulse_returns():
    _, _, u = run("pulse")
    assert abs(u[-1] - u[0]).max() < 0.02 and u.min() > -1e-6 and u.max() < 1 + 1e-5


def test_the_wave_returns_upside_down():
    _, _, u = run("wave")
    assert abs(u[-1, 0] + u[0, 0]).max() < 2e-3


def test_the_soliton_keeps_its_shape_and_speed():
    x, t, psi = run("schrodinger")
    exact = np.exp(2j * x - 1.5j * t[:, None]) / np.cosh(x + 5 - 2 * t[:, None])
    assert abs(psi - exact).max() < 0.06
    assert np.ptp((abs(psi) ** 2).mean(axis=1)) < 1e-6
