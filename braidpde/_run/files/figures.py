"""Figures that need no display, and their files."""

import io
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._base.errors import InputError
from .atomic import replacing

_FORMATS = "png", "pdf", "svg", "jpg", "gif"
_DPI = 110
_MOVIE_DPI = 80
_FRAME_MILLISECONDS = 100


def plain(text: str) -> str:
    """A user's name for a file or a field is not a formula."""
    return text.replace("$", r"\$")


def new_figure(width: float, height: float, title: str) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(plain(title))
    return figure


def check_format(path: str | os.PathLike[str]) -> str:
    ending = os.path.splitext(path)[1][1:].lower()
    if ending not in _FORMATS:
        raise InputError(f"cannot draw {path}: end its name in .{', .'.join(_FORMATS)}")
    return ending


def save_figure(figure: Any, path: str | os.PathLike[str]) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=check_format(path), dpi=_DPI)
    with replacing(path) as file:
        file.write(picture.getvalue())


def save_movie(figures: Iterable[Any], path: str | os.PathLike[str]) -> None:
    from PIL import Image

    def frame(figure: Any) -> Any:
        figure.savefig(picture := io.BytesIO(), format="png", dpi=_MOVIE_DPI)
        return Image.open(picture).convert("RGB")

    frames = map(frame, figures)
    movie = io.BytesIO()
    next(frames).save(
        movie, "GIF", save_all=True, append_images=frames, duration=_FRAME_MILLISECONDS, loop=0
    )
    with replacing(path) as file:
        file.write(movie.getvalue())


def draw_steps(axes: Any, grid: Any, **style: Any) -> None:
    axes.semilogy(grid[:-1], abs(np.diff(grid)), **{"linewidth": 1, **style})
    axes.set(xlabel="t", ylabel="step size")
