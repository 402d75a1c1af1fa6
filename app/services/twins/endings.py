"""The activities that a request names as finishing or cancelling an order."""

from app.core.errors import InvalidInput, unknown
from app.core.fields import Document, Name
from app.process.endings import Endings
from app.process.log import Log
from app.process.model import Model


class NamedEndings(Document):
    finishing_activities: tuple[Name, ...] | None = None
    """The activities that finish an order; until one of them, it is open. By default those of the current
    model, or else they are inferred. An empty list forgets them."""
    cancelling_activities: tuple[Name, ...] | None = None
    """The activities that close an order without finishing it. They are kept in the same way."""

    def endings(self, log: Log, current: Model | None) -> Endings:
        """The named activities, which must occur in `log`, and for the rest those of the `current` model."""
        finishing, cancelling = self.finishing_activities, self.cancelling_activities
        for name in (*(finishing or ()), *(cancelling or ())):
            if name not in log.events["activity"]:
                raise unknown("activity", name, log.events["activity"].unique().sort().to_list())
        kept = current.endings if current else Endings()
        endings = Endings(
            finishing=kept.finishing if finishing is None else finishing,
            cancelling=kept.cancelling if cancelling is None else cancelling,
        )
        if both := set(endings.finishing) & set(endings.cancelling):
            raise InvalidInput(f"activity {min(both)!r} cannot both finish and cancel an order")
        return endings
