"""The names of scores, and which way each is better."""

import re

METRICS = ("loss", "distance_sq", "test_loss", "accuracy", "train_accuracy")
HONEST_METRICS = ("honest_loss", "honest_distance_sq")
TARGETED_METRICS = ("attack_success", "robust_accuracy", "source_accuracy")
BUILT_IN = METRICS + HONEST_METRICS + TARGETED_METRICS
SHARES = ("accuracy", "train_accuracy", *TARGETED_METRICS)
BESIDE_METRICS = ("corrupted", "rejected", "lost", "f_exceeded", "admitted", "angle")

_BETTER_LOWER = re.compile(
    r"loss|error|cost|distance|perplexity|brier|(?<![a-z])(r?mse|mae|mape|nll|ppl|ece|wer)(?![a-z])"
)


def sign(metric: str) -> int:
    """1 if less is better, and −1 if more is. For the user's own, the name decides."""
    return 1 if metric == "attack_success" or _BETTER_LOWER.search(metric.lower()) else -1
