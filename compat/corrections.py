"""Every deliberate difference from the release, with its reason."""

from typing import NamedTuple


class Correction(NamedTuple):
    """``places`` are shell patterns for the paths that ``make compat`` prints, such as
    ``"run/bursts/*/final/loss"``.
    """

    reason: str
    places: tuple[str, ...]


CORRECTIONS: tuple[Correction, ...] = ()
