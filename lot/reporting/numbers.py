"""Figures as a reader expects them."""


def shown(number: float, digits: int = 4) -> str:
    """With so many digits, but thousands are written out."""
    if 1000 <= abs(number) < 1e8:
        return f"{number:,.0f}"
    return f"{number + 0:.{digits}g}"
