"""What ends a benchmark without a figure."""


class BenchmarkError(Exception):
    """A side failed, or two sides did not do the same work."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise BenchmarkError(otherwise)
