"""What one solve hands to the next, when a sample of scenarios grows."""

from dataclasses import dataclass
from typing import Any

from epistock.model.arrays import Array


@dataclass(eq=False)
class WarmStart:
    """A backend may start from it, and may leave its own cuts in it. Only `benders` does."""

    plan: Array | None = None
    cuts: Any = None
    """They hold for a problem that begins with the same scenarios, if all are equally likely in both."""
