"""What earlier attempts at a job have found and spent. A checkpoint passes their findings on."""

import json
import time
from dataclasses import dataclass, field

from .. import _kernels
from .._base.errors import CannotSplit, Disproved, MixesMembers, NotAsTraced, NotLinear
from .._systems.state import Work

# Checkpoints store these names.
_KINDS = {"local": CannotSplit, "batches": MixesMembers, "linear": NotLinear, "trace": NotAsTraced}


@dataclass
class Hindsight:
    faults: dict[type[Disproved], str] = field(default_factory=dict)  # each with its message
    work: list[Work] = field(default_factory=list)  # of the last attempt, which holds the others'
    monitored: bool = False  # whether any rank has a monitor
    owns_checkpoint: bool = False  # whether an attempt has taken over the file of `--checkpoint`
    _begun: tuple[float, float] | None = None

    def start_clock(self) -> None:
        """Start it, unless an earlier attempt has."""
        self._begun = self._begun or (time.perf_counter(), _kernels.seconds_loading())

    def seconds(self) -> tuple[float, float]:
        """Return the time since the start, and how much of it went into loading kernels."""
        assert self._begun is not None
        return time.perf_counter() - self._begun[0], _kernels.seconds_loading() - self._begun[1]

    def notes(self) -> list[str]:
        return [
            f"The solve started again {kind.instead}, because {text}."
            for kind, text in self.faults.items()
        ]

    def to_json(self) -> str:
        return json.dumps({name: self.faults[k] for name, k in _KINDS.items() if k in self.faults})

    def learn(self, stored: str) -> None:
        """Take in what `to_json` has given."""
        found = json.loads(stored)
        self.faults |= {kind: found[name] for name, kind in _KINDS.items() if name in found}
