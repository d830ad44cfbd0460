"""Read the tensor of an anisotropic diffusion."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Array
from .mesh import Mesh

_ROUNDING = 1e-12  # of the largest eigenvalue, by which the least one may be negative


def check_semidefinite(entries: Sequence[Array], mesh: Mesh) -> None:
    """Refuse a tensor that would let a gradient grow, given its entries row by row. Collective."""
    count = len(mesh.axes)
    tensor: Any = np.stack([each[:, 0] for each in entries], axis=1).reshape(-1, count, count)
    counts = np.isfinite(tensor).all(axis=(1, 2)) & (True if mesh.cut is None else mesh.cut.inside)
    points = np.flatnonzero(counts)
    eigenvalues = np.linalg.eigvalsh((tensor + tensor.conj().swapaxes(1, 2))[points] / 2)
    is_bad = eigenvalues[:, 0] < -_ROUNDING * np.abs(eigenvalues).max(axis=1)
    text = None
    if is_bad.any():
        pairs = zip(mesh.axes, mesh.coordinates(points[is_bad][:1]), strict=True)
        place = ", ".join(f"{axis.name} = {x.item():.6g}" for axis, x in pairs)
        text = f"it has the eigenvalue {eigenvalues[is_bad][0, 0]:.3g} at {place}"
    if text := next(filter(None, mesh.comm.allgather(text)), None):
        raise InputError(
            f"the tensor of patch.diffusion is not positive semi-definite, as {text}: diffusion "
            "would run backwards there, so check the signs and the size of its cross terms"
        )
