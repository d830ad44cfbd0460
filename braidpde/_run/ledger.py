"""The accounts of a run."""

from dataclasses import dataclass, field


@dataclass
class Ledger:
    """The counts of the settled grid, the same on all ranks. Checkpoints store these names."""

    steps: int = 0
    sequential_steps: int = 0
    stiff_steps: float = 0.0  # an estimate of those that stability has kept short
    refinements: int = 0
    max_error_ratio: float = 0.0
    residuals: list[float] = field(default_factory=list)  # of each cycle, in the solution's units
    reasons: dict[str, int] = field(default_factory=dict)  # sequential steps, by their cause
    switches: list[tuple[float, str]] = field(default_factory=list)  # until when a method ran

    def enter(self, steps: int, error: float, stiff: float, sequential: str | None) -> None:
        """Add a stretch. `sequential` says why it was stepped sequentially, if it was."""
        self.steps += steps
        self.stiff_steps += stiff
        self.max_error_ratio = max(self.max_error_ratio, float(error))
        if sequential is not None:
            self.sequential_steps += steps
            self.reasons[sequential] = self.reasons.get(sequential, 0) + steps
