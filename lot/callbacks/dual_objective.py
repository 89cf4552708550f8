"""A callback that older programs and configs list."""

from pytorch_lightning import Callback


class DualObjective(Callback):
    """Not needed: `DualOTModule` logs E[u + v + F], the cost and the marginal error by itself.

    Example:
        >>> isinstance(DualObjective(), Callback)
        True
    """
