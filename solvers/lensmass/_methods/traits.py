"""What a method declares about itself, so that no caller has to know it by name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Traits:
    """What a method can do, and how its cost grows. Get one from `traits`.

    Attributes
    ----------
    takes_masks, takes_weights
        Whether `plan` accepts those arguments.
    order
        The power of the pixel size in its error, at best. A method of order 2 or 4 promises to
        solve the library's own discrete problem of that order, and is checked against it.
    on_mirror_field
        Whether it solves on the paper's field, which starts at the centre of the first pixel.
    time_power, memory_power
        The powers of N in its time and in its memory.
    has_log
        Whether its time also has a factor of log N.

    Examples
    --------
    >>> lensmass.traits("kernel").time_power
    4
    """

    takes_masks: bool = False
    takes_weights: bool = False
    order: int = 1
    on_mirror_field: bool = False
    time_power: int = 2
    memory_power: int = 2
    has_log: bool = False
