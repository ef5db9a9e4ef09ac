"""What the package raises and warns of."""

import os
import sys
import warnings
from types import FrameType


class SamplingError(ValueError):
    """A bad argument, bad SQL or bad data."""


class PathWarning(UserWarning):
    """A statement ran, but a path or a split may not have given just the rows that were meant."""


class OrderWarning(UserWarning):
    """A seed may not give the same rows again, since its source may not keep its order."""


def warn(message: str, category: type[Warning] = PathWarning) -> None:
    """Warns at the first caller outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and os.path.dirname(frame.f_code.co_filename) == os.path.dirname(__file__):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
