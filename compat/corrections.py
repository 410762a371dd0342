"""Every deliberate difference from the last release, with its reason."""

from typing import NamedTuple


class Correction(NamedTuple):
    """``places`` are shell patterns for the paths that ``make compat`` prints, such as
    ``"run/bursts/*/final/loss"``. With a ``tolerance``, only numbers may differ there, and only by
    so much, absolutely or as a share. A hash of such numbers may then differ too.
    """

    reason: str
    places: tuple[str, ...]
    tolerance: float | None = None


_JUDGED_ANEW = ("authenticated", "bursts", "lossy-link", "many-links", "paper-linear")
_RETUNED = ("federated-mnist", "paper-logistic", "tournament-full", "tournament-quick")

CORRECTIONS = (
    Correction(
        "The bundled comparisons go by the worst seed over the last tenth of the rounds. A median "
        "of final values chose steps that only just arrive.",
        tuple(f"run/{name}/summary*/comparison/*" for name in _JUDGED_ANEW),
    ),
    Correction(
        "A retuned control at the edge of its grid gets a warning.",
        tuple(f"*/{name}/*/comparison/warnings" for name in _RETUNED),
    ),
    Correction(
        "A guessed direction of a score is a warning beside the answer, and no longer a note.",
        ("*/scores/*/note", "*/scores/*/comparison/warnings"),
    ),
)
