"""Which number of repeaters to try next, and why a search ends.

The rate can have two peaks. With poor memories the first few repeaters only do harm, since their
links decay before they meet, and many more may yet make links quick enough. So a falling rate ends
the search only if a rough formula predicts no later rise. An unknown rate is no evidence at all.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from qrjax.study.placing.layouts import Layouts

MOST_UNASKED = 32  # the default limit on repeaters; a longer chain takes minutes to tune
_EVERY_COUNT, _STRIDE = 12, 1.25  # by default, try each count up to 12, then grow by this factor
_WORSE_IN_A_ROW = 2  # since on uneven sites one more repeater may lose where two more gain
_TOO_LOW = 3  # the factor by which the rough formula may underestimate a rate


class Counts:
    def __init__(self, room: int, asked: int | None, rough_rate: Callable[[int], float]) -> None:
        """`room` is the number of sites, and `asked` the user's limit.

        `rough_rate` takes a number of repeaters, and is negative if there is no key.
        """
        self._room, self._asked, self._rough_rate = room, asked, rough_rate
        self.most = min(room, MOST_UNASKED if asked is None else asked)
        self._ladder = [0]
        while (last := self._ladder[-1]) < self.most:
            strides = asked is None and last >= _EVERY_COUNT
            self._ladder.append(min(math.ceil(last * _STRIDE) if strides else last + 1, self.most))

    @staticmethod
    def _has_fallen(layouts: Layouts) -> bool:
        latest, best = layouts.tried[-_WORSE_IN_A_ROW:], layouts.best
        worse = [row.key_rate == 0 or row.is_below(best) for row in latest]
        return len(layouts.tried) > _WORSE_IN_A_ROW and all(worse)

    def _further(self, layouts: Layouts) -> int | None:
        last = layouts.tried[-1].repeaters
        ahead = (count for count in self._ladder if count > last)
        if self._has_fallen(layouts):
            to_beat = max(self._rough_rate(last), (layouts.best.key_rate or 0) / _TOO_LOW)
            ahead = (count for count in ahead if self._rough_rate(count) > to_beat)
        return next(ahead, None)

    @staticmethod
    def _beside_the_best(layouts: Layouts) -> int | None:
        """The middle of a gap of untried counts next to the best count, or None."""
        counts, best = [row.repeaters for row in layouts.tried], layouts.best
        at = counts.index(best.repeaters)
        for other in counts[max(at - 1, 0) : at + 2] if best.key_rate and counts[at + 1 :] else ():
            if abs(other - best.repeaters) > max(best.repeaters // 8, 1) and (
                best.repeaters > _EVERY_COUNT or other < best.repeaters
            ):
                return (other + best.repeaters) // 2
        return None

    def after(self, layouts: Layouts) -> int | None:
        """The next number of repeaters to try, or None once the search is over."""
        if not layouts.found:
            return 0
        return self._further(layouts) or self._beside_the_best(layouts)

    def ending(self, layouts: Layouts) -> str:
        last = layouts.tried[-1].repeaters
        if last == self._room:
            return ""
        if last < self.most:
            fall = "were clearly worse" if layouts.best.key_rate else "had no key"
            return (
                f"The search stopped, since the last {_WORSE_IN_A_ROW} layouts {fall}, and a rough "
                f"formula sees no rise up to {self.most} repeaters."
            )
        limit = f"max_repeaters={last}" if self._asked is not None else f"{last} repeaters"
        if self._has_fallen(layouts):
            return f"The search stopped at {limit}."
        return f"The search stopped at {limit}, and more may be better: raise max_repeaters."
