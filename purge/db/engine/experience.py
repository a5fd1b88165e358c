"""What a table's batches so far say of the next.

It only chooses how to try. A transaction that finds it wrong is rolled back.
"""

from purge.db.dialects.base import Values
from purge.schema.graph import Link

_GROWTH_OF_DOUBT = 4


class BatchStatistics:
    def __init__(self, *, size: float, is_leaf: bool) -> None:
        #: The rows in a family of the latest batch, from which the next is sized.
        self.size = size
        #: The links along which a census has found parts.
        self.links: frozenset[Link] = frozenset()
        #: Whether two paths with equal counts may be taken for one.
        self.guesses_repeats = True
        #: The last key that was sorted into a batch.
        self.last_key: Values | None = None
        # How many more censuses must find all free before batches go without one.
        self._doubt = self._doubt_after_surprise = int(not is_leaf)

    @property
    def is_trusted(self) -> bool:
        """Whether the next families can be expected to be free, as the latest were."""
        return self._doubt <= 0

    def found_free(self, links: set[Link]) -> None:
        self.links |= links
        self._doubt -= 1

    def found_held(self) -> None:
        self._doubt = max(self._doubt, 1)

    def surprised(self) -> None:
        """Note that a batch without a census was rolled back."""
        self._doubt_after_surprise *= _GROWTH_OF_DOUBT
        self._doubt = self._doubt_after_surprise

    def misjudged(self) -> None:
        """Note that a batch was rolled back in spite of its census."""
        self.guesses_repeats = False
