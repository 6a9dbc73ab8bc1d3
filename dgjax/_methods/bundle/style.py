"""What differs between a black box and visible pieces."""

from typing import NamedTuple


class Style(NamedTuple):
    ladder: tuple[float, ...]  # multiples of the step to try; the first is 1, the second shorter
    growth: float  # of the metric, at most, after a step that the model foresaw
    retreat: float  # of the metric, at least, after a null step
    offset: float  # how far a sweep stands off the kink that the step aims at
    gap: float  # relative duality gap of the QP: a rougher step takes fewer pivots
    witnessed: bool = False  # spend one probe to learn whether the sweep crossed a kink


BLACK_BOX = Style(ladder=(1.0, 0.3, 3.0), growth=2.0, retreat=0.7, offset=0.5, gap=0.03)
# With every piece in it, the model deserves more trust, and the kinks of the max do no harm.
VISIBLE_PIECES = Style(ladder=(1.0, 0.3), growth=10.0, retreat=0.5, offset=0.2, gap=0.003)
