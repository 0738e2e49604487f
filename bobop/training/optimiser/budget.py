"""How far a fit has come, whether its limit is a time, a number of epochs, or neither."""

import statistics
from dataclasses import dataclass, field

# With no limit, the schedule waits at this point until validation stalls, then runs to its end.
HOLDING_PROGRESS = 0.3
MIN_VALIDATIONS = 15
STALLED_RATIO = 0.95
EARLY_STEPS, MAX_SLOWING = 1000, 8


def slowing(step: int) -> int:
    """A power of 2 by which the optimiser spaces out its dearer updates, as the fit settles."""
    return min(1 << (step // EARLY_STEPS).bit_length(), MAX_SLOWING)


@dataclass
class Budget:
    """The counters of a fit. A checkpoint stores them as they are."""

    step: int = 0
    frames_seen: int = 0
    seconds: float = 0.0
    stalled_at: int | None = None
    losses: list[float] = field(default_factory=list)

    def progress(self, max_seconds: float | None, max_frames: int | None) -> float:
        """From 0 to 1."""
        limits = ((self.seconds, max_seconds), (self.frames_seen, max_frames))
        if shares := [used / limit for used, limit in limits if limit is not None]:
            return min(max(shares), 1.0)
        if self.stalled_at is None:
            return HOLDING_PROGRESS
        cooling = (self.step - self.stalled_at) / self.stalled_at
        return min(HOLDING_PROGRESS + (1 - HOLDING_PROGRESS) * cooling, 1.0)

    def seconds_left(
        self, progress: float, max_seconds: float | None, max_frames: int | None
    ) -> float | None:
        """None while it waits for validation to stall."""
        if max_seconds is None and max_frames is None:
            return self.stalled_at and self.seconds * (2 * self.stalled_at / self.step - 1)
        return self.seconds * (1 / progress - 1) if progress > 0 else max_seconds or 0.0

    def validated(self, loss: float) -> None:
        """Validation has stalled once its last third is hardly better than its middle third."""
        if self.stalled_at is not None:
            return
        self.losses.append(loss)
        third = len(self.losses) // 3
        if len(self.losses) >= MIN_VALIDATIONS:
            last, middle = self.losses[-third:], self.losses[-2 * third : -third]
            if not statistics.median(last) < STALLED_RATIO * statistics.median(middle):
                self.stalled_at = self.step
                self.losses.clear()
