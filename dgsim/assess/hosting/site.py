"""The hosting capacity of single sites. `capacities` is a task, and runs beside the engine.

Sensitivities say which state will bind and at what size. OpenDSS solves that state until the size is pinned down,
and then, at that size, every other state that comes near a limit.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dgsim.arrays import Bools, Floats, Ints
from dgsim.assess.hosting.criteria import Baseline, Question, Situation
from dgsim.assess.hosting.trials import SMALLEST_KW, Trials
from dgsim.engine.devices import Hookup
from dgsim.engine.feeder import Feeder
from dgsim.engine.network import Connection
from dgsim.engine.smoothing import Holder, holding

RESOLUTION = 0.008  # the answer lies at most this share below the size at which a criterion breaks
_FIRST_LOADS, _NEARLY_EQUAL = 5, 0.03
_GUIDED_STEPS = 6  # after these the model is not converging, and the bracket is halved instead
_SWITCHING_STEPS = 6  # halvings, to find the size just before a capacitor switches


class Capacity(NamedTuple):
    """The size up to which a site keeps every limit, and what stops it."""

    kw: float
    limit: str
    element: str
    state: int  # among the question's states, or -1
    edge: int | None = None  # of the regulators' bands, in that state
    certain: bool = True  # no landing of the taps breaks a limit below it, in whatever order the hours come
    proven: bool = True  # nor against the study's own base case, so that `evaluate` passes every such size
    confirmed: float = 1.0  # the share of the size at the bands' edges that whole sweeps left standing


def capacities(feeder: Feeder, question: Question, sites: Sequence[tuple[Connection, Bools]]) -> list[Capacity]:
    """Return the capacity of each site, alone on the feeder. Each comes with the criteria that it is spared."""
    most = Capacity(allowed_size(question.sizes, question.most_kw), question.most_limit, "", -1)
    bias: dict[Situation, float] = {}
    with holding(feeder) as holder:
        return [site.capacity(most, bias) for site in each_site(feeder, holder, question, sites)]


def capacities_by_group(
    feeder: Feeder,
    question: Question,
    sites: Sequence[tuple[Connection, Bools]],
    groups: Sequence[Ints],
    in_order: bool,
) -> list[list[float]]:
    """Return each site's capacity in each group of the question's states. This is a task too.

    If the groups are `in_order` of load, those between two of nearly equal capacity take the lower of the two. That
    is safe because capacity is the least of several criteria, each of which is nearly straight in the load.
    """
    most = Capacity(allowed_size(None, question.most_kw), question.most_limit, "", -1)
    found = []
    with holding(feeder) as holder:
        for site in each_site(feeder, holder, question, sites):
            kw, last = np.full(len(groups), np.nan), len(groups) - 1
            first = np.unique(np.linspace(0, last, _FIRST_LOADS if in_order else last + 1).round().astype(int)).tolist()
            for group in first:
                kw[group] = site.afresh().capacity(most, {}, groups[group].tolist()).kw
            gaps = list(itertools.pairwise(first))
            for low, high in gaps:  # grows as it goes
                if high - low > 1 and abs(kw[high] - kw[low]) > _NEARLY_EQUAL * min(kw[low], kw[high]):
                    middle = (low + high) // 2
                    kw[middle] = site.afresh().capacity(most, {}, groups[middle].tolist()).kw
                    gaps += [(low, middle), (middle, high)]
                else:
                    kw[low + 1 : high] = min(kw[low], kw[high])
            found.append(kw.tolist())
    return found


def each_site(
    feeder: Feeder, holder: Holder, question: Question, sites: Sequence[tuple[Connection, Bools]]
) -> Iterator[Site]:
    """Install a plant at each site in turn."""
    if feeder.cache.get("question") != question.key:
        solves = feeder.solves
        feeder.cache["baseline"] = Baseline(feeder, holder, question, sites[0][0])
        feeder.cache["question"], feeder.solves = (
            question.key,
            solves,
        )  # a base case, which each worker makes for itself
    holder.response = feeder.cache["baseline"].response
    hookups = [Hookup(question.device.element, site) for site, _ in sites]
    for number, (site, spared) in enumerate(sites):
        feeder.install(hookups[number : number + 1], soon=hookups[number + 1 :])
        yield Site(Trials(feeder, holder, question, feeder.cache["baseline"], site, spared))


def allowed_size(sizes: Floats | None, kw: float) -> float:
    """Return the largest size that may be reported and is not above `kw`. Continuous sizes keep three digits."""
    if sizes is not None:
        return float(sizes[sizes.searchsorted(kw + 1e-9, "right") - 1])
    return math.floor(kw * _per_kw(kw) + 1e-6) / _per_kw(kw) if kw >= SMALLEST_KW else 0.0


def _per_kw(kw: float) -> int:
    return 1 if kw >= 500 else 10 if kw >= 50 else 100


class Site:
    """The search for one site's capacity."""

    def __init__(self, trials: Trials) -> None:
        self._trials, self._question, self._base = trials, trials.question, trials.base

    def afresh(self) -> Site:
        """Forget the model's errors in other states, which would only slow the search in these."""
        self._trials.forget()
        return self

    def capacity(self, found: Capacity, bias: dict[Situation, float], states: Sequence[int] | None = None) -> Capacity:
        """Lower a capacity until some of the question's states hold it, or all.

        Neighbouring sites are mispredicted alike, so `bias` carries the model's error in each situation to the next.
        """
        trials, question, most_kw = self._trials, self._question, found.kw
        wanted = range(len(question.output)) if states is None else states
        situations = [each for state in wanted for edge in question.edges if (each := Situation(state, edge)) in trials]
        if len(situations) < len(wanted) * len(question.edges):  # the regulators cannot be held, so sweeps must tell
            found = found._replace(certain=False, proven=False)
        corners = [each for each in situations if each.state in self._base.linearised] or situations
        guesses = {each: trials.crossing(each, most_kw)[0] for each in corners}
        likely = sorted((guess * max(bias.get(each, 1.0), 0.7), i) for i, (each, guess) in enumerate(guesses.items()))
        for (kw, i), (next_kw, _) in itertools.pairwise([*likely, (most_kw, 0)]):
            # Past the size at which the next is expected to bind, it is that one's turn.
            ceiling = found._replace(kw=allowed_size(question.sizes, min(1.2 * next_kw, most_kw)))
            if (
                guesses[corners[i]] < most_kw
                and (narrowed := self._narrow(corners[i], kw, ceiling, None)) is not ceiling
            ):
                found = narrowed
                break
        for each in sorted(situations, key=lambda each: (each not in guesses, -trials.model(each, found.kw).max())):
            if found.kw > 0 and trials.held(each) < found.kw and not trials.surely_holds(each, found.kw):
                excess = trials.solve(each, found.kw)
                found = found if _holds(excess) else self._narrow(each, found.kw, found, excess)
        # A voltage can rise and fall again as a plant grows: smoothly, or in any state because a capacitor switches.
        for breach, each in (*((self._hump, each) for each in corners), *((self._switch, each) for each in situations)):
            if found.kw > 0 and trials.held(each) and (below := breach(each, found.kw)):
                found = self._narrow(each, below[0], found, below[1])
        for each, guess in guesses.items():
            if 0 < guess < most_kw and trials.held(each) and question.sizes is None:
                seen = trials.held(each) / guess  # in a situation that does not bind, the error is at least this
                binds = (each.state, each.edge) == (found.state, found.edge)
                bias[each] = seen if binds else max(seen * (1 + 2 * RESOLUTION), bias.get(each, 1.0))
        anyhow, in_study = np.any(
            [(False, False), *(trials.could_break(each, found.kw) for each in situations)], axis=0
        )
        return found._replace(certain=found.certain and not anyhow, proven=found.proven and not in_study)

    def _hump(self, situation: Situation, most_kw: float) -> tuple[float, Floats] | None:
        """Return a size up to `most_kw` at which a voltage peaks and fails, though a larger holds; and its excesses."""
        kw, at_end = self._trials.largest[situation]
        start = self._trials.model(situation, 0)
        slope = (self._trials.model(situation, 1e-3 * kw) - start) / 1e-3
        bend = at_end - start - slope
        humped = np.flatnonzero((slope > 0) & (slope < -2 * bend))
        tops = start[humped] - slope[humped] ** 2 / (4 * bend[humped])
        if len(tops) and tops.max() > start[humped[tops.argmax()]] / 4:  # most of the way to its bound
            worst = humped[tops.argmax()]
            size = allowed_size(self._question.sizes, min(-kw * slope[worst] / (2 * bend[worst]), most_kw))
            if size and not _holds(excess := self._trials.solve(situation, size)):
                return size, excess
        return None

    def _switch(self, situation: Situation, most_kw: float) -> tuple[float, Floats] | None:
        """Likewise for a size just before a capacitor switches."""
        kw, known = self._trials.held(situation), self._trials.points[situation]
        for _ in range(_SWITCHING_STEPS):
            high = min(
                (s for s in known if s <= kw and known[s].position.capacitors != known[0].position.capacitors),
                default=0,
            )
            low = max((s for s in known if s < high), default=most_kw)
            size = allowed_size(self._question.sizes, min((low + high) / 2, most_kw))
            if size <= low or high - low < 2 * RESOLUTION * most_kw:
                break
            if not _holds(excess := self._trials.solve(situation, size)):
                return size, excess
        return None

    def _narrow(self, situation: Situation, kw: float, above: Capacity, excess: Floats | None) -> Capacity:
        """Find the size up to which one situation holds, but no more than the capacity so far."""
        low, high, stop = 0.0, math.inf, None
        kw = max(min(kw, above.kw), self._next_size(0))
        found: dict[float, Floats] = {}
        for step in range(60):
            kw = allowed_size(self._question.sizes, kw)
            if kw <= low:
                break
            found[kw] = excess = self._trials.solve(situation, kw) if step or excess is None else excess
            if holds := _holds(excess):
                low = kw
            else:
                high, stop = kw, int(excess.argmax()) if len(excess) else -1
            if low >= above.kw:
                return above
            if high - low <= RESOLUTION * low or self._next_size(low) >= high:
                break
            guess, criterion = low, -1
            if stop is not None and stop >= 0 and low in found:  # between two solutions OpenDSS's own slope is known
                under, over = found[low][stop], found[high][stop]
                guess, criterion = low + (high - low) * under / (under - over), stop
            elif holds and len(held := sorted(size for size in found if size <= low)) > 2:  # it has undershot twice
                smaller = held[-3]
                with np.errstate(divide="ignore", invalid="ignore"):
                    room = np.where(excess > found[smaller], excess / (found[smaller] - excess), np.inf)
                guess, criterion = min(low + (low - smaller) * room.min(), 2 * low), int(room.argmin())
            elif len(excess):
                guess, criterion = self._trials.crossing(situation, min(high, 1.05 * above.kw), kw, excess)
            if holds and stop != -1 and low <= guess < max(low * (1 + RESOLUTION), self._next_size(low) / 1.002):
                stop = criterion
                break
            kw = max(guess * (1 - 0.4 * RESOLUTION), low * (1 + 0.99 * RESOLUTION))
            kw = min(kw, high / (1 + 0.99 * RESOLUTION), above.kw)
            if step >= _GUIDED_STEPS or stop == -1 or guess < 0.3 * kw:
                kw = (low + high) / 2 if high < math.inf else min(1.3 * max(kw, low), above.kw)
            kw = max(kw, self._next_size(low))
        stop = self._trials.crossing(situation, above.kw)[1] if stop is None else stop
        limit, element = self._trials.describe(stop)
        return above._replace(kw=low, limit=limit, element=element, state=situation.state, edge=situation.edge)

    def _next_size(self, kw: float) -> float:
        sizes = self._question.sizes
        if sizes is None:
            return max(kw + 1 / _per_kw(kw), SMALLEST_KW)
        return float(sizes[sizes.searchsorted(kw + 1e-9)]) if kw < sizes[-1] else math.inf


def _holds(excess: Floats) -> bool:
    return bool(len(excess)) and excess.max() <= 0
