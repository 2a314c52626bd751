"""Numbers as people type them. Both functions raise ValueError with the rule that was broken."""


def parse_number(text: str) -> float:
    """A real number."""
    try:
        return float(text)
    except ValueError:
        raise ValueError("must be a number") from None


def parse_whole(text: str) -> int:
    """A whole number."""
    try:
        return int(text)
    except ValueError:
        raise ValueError("must be a whole number") from None
