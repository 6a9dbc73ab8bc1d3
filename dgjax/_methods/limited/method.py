"""The settings of "limited_memory"."""

import dataclasses
from typing import ClassVar

from dgjax._methods.protocol import Shape
from dgjax._methods.subspace.method import Subspace


@dataclasses.dataclass(frozen=True, kw_only=True)
class LimitedMemory(Subspace):
    """The descent phase does the work. The subspace method takes over if gradients fail."""

    name: ClassVar[str] = "limited_memory"

    def _descends_first(self, shape: Shape) -> bool:
        return True
