"""What a results file holds about a problem. Reading one must not need NumPy."""

from dataclasses import dataclass
from typing import Annotated, Literal

from msgspec import Meta

from lensbench._output.quantities import LARGEST_N

CheckKind = Literal["unchecked", "agreed", "equations", "truth", "disagreed"]
"""What an answer to a user's problem was compared with. A later kind outweighs an earlier one."""
_Side = Annotated[int, Meta(ge=1, le=LARGEST_N)]


@dataclass(frozen=True, repr=False)
class PackedMask:
    """A user's mask as a results file holds it: its bits, compressed and in base 64."""

    name: str
    shape: tuple[_Side, _Side]
    bits: str

    def __repr__(self) -> str:
        return f"<the {self.shape[0]} x {self.shape[1]} pixels of {self.name}>"
