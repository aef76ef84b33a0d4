"""A plan's elements in the engine's circuit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from dgsim.engine.devices import Element, Hookup
from dgsim.engine.loader import Dss
from dgsim.engine.network import Connection
from dgsim.engine.steering import Steering

Unit = tuple[Element, Connection]  # one element of the circuit, whatever size it stands for


class Plants:
    """Adding or removing an element rebuilds the whole matrix, so up to `spare` unwanted ones stay, giving nothing."""

    def __init__(self, dss: Dss, spare: int) -> None:
        self._dss, self._spare = dss, spare
        self._numbers: dict[Unit, int] = {}  # of each within its class, enabled or not
        self._enabled: set[Unit] = set()
        self._units: list[tuple[Element, int]] = []
        self.hookups: tuple[Hookup, ...] = ()
        self.steering: Steering | None = None
        self.power: list[complex] = []  # kW + j kvar, as each is set

    def install(self, hookups: Sequence[Hookup], soon: Iterable[Hookup] = ()) -> bool:
        """Make these the plants that run, with room for some that soon will. Say whether the circuit changed."""
        # Made anew each time, so that no task depends on what an earlier one left.
        self.steering = Steering(self._dss, hookups) if any(hookup.kw for hookup in hookups) else None
        if tuple(hookups) == self.hookups:
            return False
        dss, wanted = self._dss, [(hookup.element, hookup.site) for hookup in hookups]
        self.set_power([0j] * len(self._units))
        changed = not self._enabled.issuperset(wanted) or len(self._enabled) > len(wanted) + self._spare
        if changed:
            kept = dict.fromkeys([*wanted, *[(hookup.element, hookup.site) for hookup in soon][: self._spare]])
            for unit in self._enabled.difference(kept):
                unit[0].select(dss, self._numbers[unit])
                dss.CktElement.Enabled(False)
            for unit in kept:
                self._enable(unit)
            self._enabled = set(kept)
        self.hookups, self._units = tuple(hookups), [(unit[0], self._numbers[unit]) for unit in wanted]
        self.power = [0j] * len(wanted)
        return changed

    def _enable(self, unit: Unit) -> None:
        dss, (element, site) = self._dss, unit
        if unit not in self._numbers:
            dss.Text.Command(f"New {element.kind}.dgsim_unit_{len(self._numbers)} {element.properties(site, 0j)}")
            dss.CktElement.BusNames([site.terminal()])  # not as text: a name is no command
            self._numbers[unit] = element.count(dss)
        element.set_power(dss, self._numbers[unit], 0j)
        dss.CktElement.Enabled(True)

    def set_power(self, power: Sequence[complex]) -> None:
        """Set each one's kW + j kvar."""
        for (element, number), output in zip(self._units, power, strict=True):
            element.set_power(self._dss, number, output)
        self.power = list(power)

    def delivered(self) -> list[complex]:
        """Return the kW + j kvar that OpenDSS says each gives."""
        found = []
        for element, number in self._units:
            element.select(self._dss, number)
            found.append(-complex(*self._dss.CktElement.TotalPowers()[:2]))
        return found
