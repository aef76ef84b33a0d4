"""Moving a plan's smart inverters along their curves, between OpenDSS's solutions.

Simply setting each from its last voltage swings on a weak feeder. So each move allows for what it will do to the
voltages, as OpenDSS's own matrix gives it. The last solution agrees with every curve.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from dgsim.arrays import Complexes, Floats, Ints
from dgsim.engine.devices import Hookup
from dgsim.engine.inverter import Inverter
from dgsim.engine.loader import Dss
from dgsim.engine.network import Connection

_SETTLED = 1e-5  # of an inverter's kVA
_PER_TOLERANCE = 20  # a rough solution cannot settle a steep curve more closely than this many times its tolerance
_STEP_PU = 1e-5  # for the slope of a curve
_MOST_TURNS = 40  # that neighbouring inverters take in one move


class Terminals:
    """Where some plants measure their voltage: the mean over their phases, in pu of their rating."""

    def __init__(self, sites: Sequence[Connection]) -> None:
        self.ends = np.array([pair for site in sites for pair in site.pairs], dtype=np.int64).T
        self.owner = np.repeat(np.arange(len(sites)), [len(site.pairs) for site in sites])
        self.share = 1 / np.bincount(self.owner)[self.owner]  # of its plant's power, on each phase
        self.pu_per_volt = self.share / np.array([site.phase_volts for site in sites])[self.owner]

    def across(self, volts: Complexes) -> Complexes:
        """Return the voltage across each phase."""
        return np.asarray(volts[self.ends[0]] - volts[self.ends[1]])

    def pu(self, volts: Complexes) -> Floats:
        """Return what each plant measures."""
        return np.asarray(np.bincount(self.owner, np.abs(self.across(volts)) * self.pu_per_volt))

    def amps_per_kw(self, volts: Complexes) -> Complexes:
        """Return the current in each phase for one kW of its plant's."""
        across = self.across(volts)
        return np.conj(1000 * self.share / np.where(np.abs(across) > 1, across, np.inf))

    def change(self, volts: Complexes, moved: Complexes) -> Floats:
        """Return how a small change of the voltages moves what each measures."""
        across = self.across(volts)
        along = (self.across(moved) * across.conj()).real / np.maximum(np.abs(across), 1)
        return np.asarray(np.bincount(self.owner, along * self.pu_per_volt))


class Steering:
    """The inverters among some hookups. `places` are theirs among those."""

    def __init__(self, dss: Dss, hookups: Sequence[Hookup]) -> None:
        self._dss = dss
        found = [(i, h.element, h.kw) for i, h in enumerate(hookups) if isinstance(h.element, Inverter) and h.kw]
        self.places, self.inverters = [i for i, _, _ in found], [(inverter, kw) for _, inverter, kw in found]
        self.terminals = Terminals([hookups[place].site for place in self.places])
        self._slopes: Complexes | None = None  # (moved, moving): pu per kW + j pu per kvar

    def on_curves(self, asked: Sequence[complex], volts: Complexes) -> list[complex]:
        """Return each hookup's power if the voltages stayed as they are."""
        power = list(asked)
        for place, (inverter, kw), pu in zip(
            self.places, self.inverters, self.terminals.pu(volts).tolist(), strict=True
        ):
            power[place] = inverter.gives(kw, asked[place], pu)
        return power

    def move(self, asked: Sequence[complex], given: Sequence[complex], volts: Complexes) -> list[complex] | None:
        """Return each hookup's next power, or None if what each has `given` agrees with its voltage."""
        settled = max(_SETTLED, _PER_TOLERANCE * self._dss.Solution.Convergence())
        wanted = self.on_curves(asked, volts)
        if all(
            abs(wanted[i] - given[i]) <= settled * kw for i, (_, kw) in zip(self.places, self.inverters, strict=True)
        ):
            return None
        if self._slopes is None:
            self._slopes = self._find_slopes(volts)
        power, pu = list(given), self.terminals.pu(volts)
        for _ in range(_MOST_TURNS if len(self.places) > 1 else 1):
            largest = 0.0
            for i, (place, (inverter, kw)) in enumerate(zip(self.places, self.inverters, strict=True)):
                slope, before = complex(self._slopes[i, i]), power[place]
                power[place] = inverter.settles_at(kw, asked[place], pu[i] - (before * slope.conjugate()).real, slope)
                if step := power[place] - before:
                    pu += (self._slopes[:, i] * step.conjugate()).real
                    largest = max(largest, abs(step) / kw)
            if largest < settled / 4:
                break
        return power

    def feedback(self, asked: Sequence[complex], volts: Complexes) -> Iterator[tuple[Ints, Ints, Complexes]]:
        """Yield what the curves add to a Jacobian: nodes, columns, and the current drawn per unit of each column.

        The columns are the real and imaginary parts of each node's voltage, interleaved.
        """
        terminals, across = self.terminals, self.terminals.across(volts)
        amps, sensed = terminals.amps_per_kw(volts), terminals.pu_per_volt * across / np.maximum(np.abs(across), 1)
        for i, (place, (inverter, kw), pu) in enumerate(
            zip(self.places, self.inverters, terminals.pu(volts), strict=True)
        ):
            less, more = (inverter.gives(kw, asked[place], pu + step) for step in (-_STEP_PU, _STEP_PU))
            own = terminals.owner == i
            places, sign = terminals.ends[:, own].ravel(), np.repeat([1, -1], own.sum())
            drawn = -(np.tile(amps[own], 2) * sign * np.conj(more - less) / (2 * _STEP_PU))[places > 0]
            weights, places = (np.tile(sensed[own], 2) * sign)[places > 0], places[places > 0]
            for offset, part in ((2, weights.real), (1, weights.imag)):
                yield (
                    (places - 1).repeat(len(places)),
                    np.tile(2 * places - offset, len(places)),
                    np.outer(drawn, part).ravel(),
                )

    def _find_slopes(self, volts: Complexes) -> Complexes:
        dss, terminals, columns = self._dss, self.terminals, []
        currents = np.frombuffer(dss.dss_ffi.buffer(dss.YMatrix.IVector(), volts.nbytes), dtype=np.complex128)
        per_kw = terminals.amps_per_kw(volts)
        for plant in range(len(self.places)):
            currents[:], moved = 0, np.zeros_like(volts)
            np.add.at(currents, terminals.ends[0], per_kw * (terminals.owner == plant))
            np.add.at(currents, terminals.ends[1], -per_kw * (terminals.owner == plant))
            dss.YMatrix.SolveSystem(moved)
            columns.append(terminals.change(volts, moved) + 1j * terminals.change(volts, -1j * moved))
        return np.column_stack(columns)
