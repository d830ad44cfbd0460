"""The files of a solve that runs backward in time have the user's times."""

import json
from pathlib import Path

import numpy as np
import pytest
from launch import on_ranks

import braidpde
from braidpde._app.main import main
from braidpde._run.files import picture


def backward(**options):
    """y = exp(t), from t = 3 down to 1."""
    return braidpde.solve_ivp(
        lambda t, y: y, (3, 1), [np.exp(3)], events=lambda t, y: y[0] - np.exp(2), rtol=1e-9,
        **options,
    )  # fmt: skip


@on_ranks(1, 2, 4)
def test_results_and_summary_have_the_users_times():
    for times in (None, [3, 2.5, 1]):
        result = backward(t_eval=times, breakpoints=[1.5], output="u.h5", json="u.json")
        stored = braidpde.open_results("u.h5")
        assert np.array_equal(stored.t, result.t) and stored.t[[0, -1]].tolist() == [3, 1]
        np.testing.assert_allclose(stored.u[:, 0], np.exp(stored.t), 1e-5)
        assert stored.grid[[0, -1]].tolist() == [3, 1] and 1.5 in stored.grid
        assert stored.t_events[0] == pytest.approx([2]) == result.t_events[0]
    options = json.loads(Path("u.json").read_text())["options"]
    assert [options[name] for name in ("t_end", "save_at", "breakpoints")] == [1, times, [1.5]]


def test_pictures_and_tables_have_the_users_times(tmp_path, monkeypatch):
    figures, path = [], f"{tmp_path}/u.h5"
    monkeypatch.setattr(picture, "save_figure", lambda figure, path: figures.append(figure))
    backward(output=path, plot=tmp_path / "u.png")
    assert main(["plot", path, "--time", "2", "--log-time"]) == 0
    (t, y), (_, steps) = (axes.lines[0].get_data() for axes in figures[0].axes[:2])
    assert y == pytest.approx(np.exp(t), 1e-5) and steps.sum() == pytest.approx(2)
    since, y = figures[1].axes[0].lines[0].get_data()
    assert len(y) > 3 and y == pytest.approx(np.exp(3 - since), 1e-5)
    assert main(["export", path, f"{tmp_path}/u.csv"]) == 0
    t, y = np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1).T
    assert y == pytest.approx(np.exp(t), 1e-5)
