"""`fixed`: the same margin at all times (Eq. 16). `none` is this with a margin of zero."""

from controller.margins.policy import Symmetric


class Fixed(Symmetric):
    def __init__(self, margin: float) -> None:
        self._margin = margin

    @property
    def margin(self) -> float:
        return self._margin
