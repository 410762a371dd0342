"""Every deliberate difference from the release, with its reason."""

from typing import NamedTuple


class Correction(NamedTuple):
    """``places`` are shell patterns for the paths that ``make compat`` prints, such as
    ``"run/bursts/*/final/loss"``. With a ``tolerance``, only numbers may differ there, and only by
    so much, absolutely or as a share. A hash of such numbers may then differ too.
    """

    reason: str
    places: tuple[str, ...]
    tolerance: float | None = None


def _in(cases: str, keys: str) -> tuple[str, ...]:
    """These keys of these cases, wherever the working tree computes them."""
    return tuple(
        f"{part}/{case}/{before}{key}{after}"
        for part in ("run", "resume", "predict")
        for case in cases.split()
        for key in keys.split()
        for before in ("", "*/")
        for after in ("", "/*")
    )


_COMPUTED_ANEW = "histories?written?again"
_F = f"f f_exceeded f_exceeded_rounds effective_p {_COMPUTED_ANEW}"
_VERDICTS = "authenticated many-links paper-* tournament verdicts"

CORRECTIONS: tuple[Correction, ...] = (
    Correction(
        'A failed tag no longer lowers f, and only stolen keys count towards f = "auto".',
        (
            *_in("authenticated keys-and-delay", _F),
            *_in("keys-and-delay", "x x_sha256 loss distance_sq angle overrun overrun_rounds"),
            *_in("keys-and-delay", "withstands effective_p_exact gamma bound"),
        ),
    ),
    Correction(
        "A row is bad while a forged model's poison outweighs the rest of the worker's momentum.",
        _in("downlink", f"bad links effective_p* critical_p reason {_COMPUTED_ANEW}"),
    ),
    Correction(
        "A hit that passes authentication without the key changed nothing, and is not a bad row.",
        _in("unchanged-hits", f"bad f_exceeded* overrun* {_COMPUTED_ANEW}"),
    ),
    Correction(
        "nnm withstands at most f bad rows, also when they are bounded first.",
        _in(
            "bounded-nnm",
            f"overrun* withstands effective_p critical_p gamma bound {_COMPUTED_ANEW}",
        ),
    ),
    Correction(
        '"Expected to fail" is said only where it can be shown, for a run of that length.',
        _in(_VERDICTS, "verdict reason"),
    ),
    Correction(
        "The theorem's threshold is no prediction for another optimizer, or for a robust rule.",
        (
            *_in("many-links paper-linear verdicts mishaps", "critical_p"),
            "breakdown/f-follows-p/predicted",
        ),
    ),
    Correction(
        "Labels, targets and modes are the user's, and shards count as their loss counts them.",
        _in(
            "misread-objects",
            f"x x_sha256 state_dict loss train_accuracy angle {_COMPUTED_ANEW}",
        ),
    ),
    Correction(
        "After temporal, one round's count of bad rows does not say whether the rule is overrun.",
        _in(
            "actors bursts rules",
            "overrun* f_exceeded* effective_p* critical_p withstands gamma bound reason "
            + _COMPUTED_ANEW,
        ),
    ),
    Correction(
        "caf says which rows keep any weight, so the bad ones among them are known.",
        tuple(
            f"{part}/rules/*{place}"
            for part in ("run", "resume")
            for place in ("trials/11/*/admitted", "trials/11/truth/links", "metrics.csv/admitted*")
        ),
    ),
    Correction(
        "Shortcuts round a user's dense or convolutional network otherwise than plain autograd.",
        _in("shortcuts", "x x_sha256 state_dict loss angle"),
        tolerance=1e-5,
    ),
)
