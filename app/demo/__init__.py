"""What `ordertwin serve --demo` adds. Each `Sample` declared at the top level of a module here is added."""

from collections.abc import Callable
from dataclasses import dataclass

from app.services.backend import Backend

DEMO_TWIN = "demo"


@dataclass(frozen=True)
class Sample:
    add: Callable[[Backend], object]
    """Called at every start, so it first looks at what is there. The demo twin exists already."""
    position: int = 100
    """Lower ones are added first."""
