"""The user's choices that steer a strategy."""

from dataclasses import dataclass

from .._base.types import Times


@dataclass(frozen=True)
class Settings:
    """Each field is the option of that name. None leaves a choice to the strategy."""

    strategy: str
    always_cycle: bool
    controller: str
    refine: str
    c: float
    initial_steps: int
    steps: int | None
    t_end: float
    until_steady: bool
    min_step: float
    max_step: float
    first_step: float | None
    breakpoints: Times
    windows: int
    step_limit: int
    cycle: str
    relax: str
    weight: float
    cfactor: int | None
    levels: int | None
    guess: str
    max_iter: int | None
    mgrit_tol: float | None
    space_coarsening: str

    @property
    def shapes_levels(self) -> bool:
        """Whether the user has said what the coarse levels are."""
        return self.cfactor is not None or self.levels is not None

    @property
    def tunes_cycles(self) -> bool:
        """Whether the user has said anything of multigrid cycles, and so expects some."""
        usual = (self.cycle, self.relax, self.weight) == ("V", "FCF", 1)
        return self.shapes_levels or not usual or self.mgrit_tol is not None

    @property
    def allows_flights(self) -> bool:
        """Whether Radau's steps may be in flight. What is said of cycles is meant for multigrid."""
        is_open = self.steps is None and self.max_iter is None and not self.tunes_cycles
        return is_open and self.strategy == "nested" and self.space_coarsening != "off"
