"""What differs between a black box and visible pieces."""

import math
from typing import NamedTuple


class Style(NamedTuple):
    ladder: tuple[float, ...]  # multiples of the step to try; the first is 1, the second shorter
    growth: float  # of the metric, at most, after a step that the model foresaw
    retreat: float  # of the metric after a null step
    trust_radius: float  # no variable moves by more than this share of its size
    gap: float  # relative duality gap of the QP: a rougher step takes fewer pivots
    check_slot: int | None = None  # the trial that tests the sweep's gradient, when it is in doubt
    mirrored: bool = False  # a second check lies opposite the first, as a given gradient needs

    @property
    def check_slots(self) -> range:
        slot = self.check_slot
        return range(0) if slot is None else range(slot, slot + 1 + self.mirrored)

    @property
    def trials(self) -> int:
        return max(len(self.ladder), self.check_slots.stop)

    def checking(self, mirrored: bool) -> "Style":
        """With trials of their own for the checks."""
        return self._replace(check_slot=len(self.ladder), mirrored=mirrored)


# A null step adds a cut that was missing, which is no reason to shrink the metric.
BLACK_BOX = Style(
    (1.0, 0.3, 3.0), growth=2.0, retreat=1.0, trust_radius=0.4, gap=0.03, check_slot=1
)
# With every piece in it, the model deserves more trust, and the kinks of the max do no harm.
VISIBLE_PIECES = Style((1.0, 0.3), growth=10.0, retreat=0.5, trust_radius=math.inf, gap=1e-6)
