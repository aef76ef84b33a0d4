"""A case whose feeder is upgraded with every plan, while its base case, and so its pass mark, stay as they were.

An upgrade may add buses and branches, so all that the base case knows is carried over by name.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dgsim.arrays import Bools, Floats, Ints
from dgsim.assess.case import Case
from dgsim.assess.constraints.bounds import Bounds
from dgsim.assess.constraints.constraints import Constraints
from dgsim.assess.constraints.limits import Leeway, Loading
from dgsim.assess.solver import Outcome
from dgsim.engine.feeder import Conditions
from dgsim.engine.figures import ByState, Worst
from dgsim.engine.influence import influence
from dgsim.engine.network import ROOT3, Network
from dgsim.engine.snapshot import describe
from dgsim.engine.survey import BASE_MISMATCH, some
from dgsim.errors import EngineError, InputError, suggest
from dgsim.inputs.dss.script import read_script
from dgsim.inputs.study.connection import Upgrade
from dgsim.inputs.study.study import Study, folder_of, problem

_BURDENED = 1.1  # times its loading at peak load: a branch that an upgrade alone takes past this is its concern


def named(study: Study, names: Sequence[str]) -> tuple[Upgrade, ...]:
    """Return some of a study's upgrades, in its order. Raises InputError for a name that it lacks."""
    known = [upgrade.name.lower() for upgrade in study.upgrade]
    wanted = {str(name).strip().lower(): name for name in names}
    for name in wanted.keys() - set(known):
        listed = (
            f"It has {', '.join(upgrade.name for upgrade in study.upgrade)}." if known else "Add an [[upgrade]] table."
        )
        raise problem(study, "upgrade", f'the study has none named "{wanted[name]}".{suggest(name, known)} {listed}')
    return tuple(upgrade for upgrade in study.upgrade if upgrade.name.lower() in wanted)


def upgraded(case: Case, upgrades: Sequence[Upgrade]) -> Case:
    """Return the case with some upgrades. Raises InputError if OpenDSS refuses one, or it leaves load unserved."""
    if not upgrades:
        return case
    study, solver = case.study, case.solver
    keys = {f"upgrade[{study.upgrade.index(upgrade) + 1}].commands": upgrade.commands for upgrade in upgrades}
    _, before = case.constraints, _peak_loading(case)  # while the engines hold the feeder as it stands
    try:
        script = read_script(Path(case.script.master), study.feeder.commands, folder_of(study), keys)
        pool = solver.pool.for_another(replace(solver.pool.setup, script=script))
        loaded = pool.call(describe)
    except InputError as error:
        key, _, rest = str(error).partition(": ")
        raise (
            problem(study, key, rest) if key.startswith("upgrade[") else problem(study, " and ".join(keys), error)
        ) from None
    network = loaded.network
    if (unserved_kw := network.unserved_kw - case.network.unserved_kw) > 1e-6:
        live = {bus.name for bus in network.buses if bus.phases}
        dead = [bus.name for bus in case.network.buses if bus.phases and bus.name not in live]
        raise problem(
            study,
            " and ".join(keys),
            f"it leaves {unserved_kw:,.1f} kW of load unserved{f', at bus {some(dead)}' * bool(dead)}. Add the "
            "command that feeds that load again, such as closing a tie.",
        )
    if stray := [bus.name for bus in network.buses if not bus.phases and bus.name not in case.network.bus_index]:
        hint = suggest(stray[0], case.network.bus_index) or " Check its spelling, or add the line that feeds it."
        raise problem(study, " and ".join(keys), f'bus "{stray[0]}" is not in the model, and nothing feeds it.{hint}')
    if unfit := _unfit(case.network, network):
        raise problem(study, " and ".join(keys), unfit)
    tour = case.selection.tour(study, network)
    solver = replace(solver, pool=pool, loaded=loaded, tour=tour, influence=pool.call(influence))
    own: dict[str, Any] = {each.name: getattr(case, each.name) for each in fields(Case)}
    own |= {"script": script, "solver": solver}
    return Upgraded(**own, before=case, built=tuple(upgrades), loading_before=before)


def _unfit(old: Network, new: Network) -> str:
    """Say how an upgrade would pass by moving a limit's own measure, if it would."""
    kw_at = {bus.name: kw for bus, kw in zip(new.buses, new.bus_load_kw.tolist(), strict=True)}
    for bus, load_kv in zip(old.buses, old.bus_load_kv.tolist(), strict=True):
        if load_kv and bus.phases and (place := new.bus_index.get(bus.name)) is not None:
            kv_ln = new.buses[place].kv_ln
            if (
                new.buses[place].phases
                and new.bus_load_kv[place] == load_kv
                and abs(kv_ln / bus.kv_ln - 1) > BASE_MISMATCH - 1
            ):
                return (
                    f"it takes bus {bus.name} from {bus.kv_ln * ROOT3:.4g} to {kv_ln * ROOT3:.4g} kV, and leaves its "
                    "loads at their old rating. Correct the kV, or edit those loads too."
                )
    gone = [b.name for b, kw in zip(old.buses, old.bus_load_kw.tolist(), strict=True) if kw and not kw_at.get(b.name)]
    if gone and new.load_kw < old.load_kw - 1e-6:
        return (
            f"it leaves the load at bus {some(gone)} unserved. If another feeder takes some of it, edit its kW instead."
        )
    rated = [{network.branches[i].name for i in network.rated} for network in (old, new)]
    if unrated := sorted((rated[0] - rated[1]) & {branch.name for branch in new.branches}):
        return f"it leaves {some(unrated)} with no rating, so no overload would be seen. Give the new rating."
    return ""


def _peak_loading(case: Case) -> dict[str, float]:
    network = case.network
    with contextlib.suppress(EngineError):
        solved = case.solver.at_rated_output((), Conditions(*case.timeline.peak.conditions()[0].tolist()))
        return {network.branches[i].name: share for i, share in zip(network.rated, solved.loading, strict=True)}
    return {}


@dataclass(frozen=True, eq=False)
class Upgraded(Case):
    """What `upgraded` gives. Its `base` is the original's, set out over its own constraints."""

    before: Case = field(kw_only=True)
    built: tuple[Upgrade, ...] = field(kw_only=True)
    loading_before: dict[str, float] = field(kw_only=True, repr=False)  # at peak load

    def variant(self, **sections: Any) -> Case:
        changed = super().variant(**sections)
        assert isinstance(changed, Upgraded)
        return replace(changed, before=self.before.variant(**sections))

    @property
    def upgrades(self) -> tuple[Upgrade, ...]:
        return self.built

    @property
    def original(self) -> Case:
        return self.before

    def at_own_points(self, pu: Floats) -> Floats:
        old, new = ([network.point_name(i) for i in range(network.points)] for network in self._networks)
        return np.append(pu, np.nan)[_places(old, new)]

    @cached_property
    def unplanned(self) -> Outcome:
        return self.solver.solve((), self.constraints.bounds, stage="Solving the upgraded feeder")

    @cached_property
    def leeway(self) -> Leeway:
        return self.before.leeway

    @cached_property
    def base(self) -> Outcome:
        solved, old = self.before.base.sweep, self._old
        outside, caused = (
            Worst(
                *(np.append(part, missing)[old] for part, missing in zip(worst, (-np.inf, np.nan, 0, 0.0), strict=True))
            )
            for worst in (solved.outside, solved.caused)
        )
        near = solved.near and self._carried(solved.near)
        return replace(self.before.base, sweep=replace(solved, outside=outside, caused=caused, near=near))

    @cached_property
    def constraints(self) -> Constraints:
        before, written = self.before.constraints, self._written
        forgiven = before.bounds.forgiven and self._rerated(self._carried(before.bounds.forgiven))
        bounds = replace(written, no_worse=before.bounds.no_worse, forgiven=forgiven, upgraded=self._burdened())
        return replace(before, network=self.network, base=self.base.sweep, bounds=bounds)

    @property
    def _networks(self) -> tuple[Network, Network]:
        return self.before.network, self.network

    @cached_property
    def _old(self) -> Ints:
        """Each constraint's place among the original's, or -1."""

        def names(bounds: Bounds, network: Network) -> list[tuple[str, str]]:
            blocks = zip(bounds.limits, bounds.sizes, strict=True)
            return [(limit.key, limit.place(network, i)) for limit, size in blocks for i in range(size)]

        return _places(names(self.before.constraints.bounds, self.before.network), names(self._written, self.network))

    def _carried(self, table: ByState) -> ByState:
        columns = np.flatnonzero(np.isin(self._old, table.columns))
        return ByState(columns, table.rows, table.values[:, table.columns.searchsorted(self._old[columns])])

    def _rerated(self, forgiven: ByState) -> ByState:
        """An overloaded branch is forgiven its amperes, and not its share of a new rating."""
        block, values = self._written.block(Loading), forgiven.values.copy()
        old_amps = {branch.name: branch.normal_amps for branch in self.before.network.branches}
        for place in np.flatnonzero((forgiven.columns >= block.start) & (forgiven.columns < block.stop)):
            branch = self.network.branches[self.network.rated[forgiven.columns[place] - block.start]]
            written, ratio = self._written.written[forgiven.columns[place]], old_amps[branch.name] / branch.normal_amps
            values[:, place] = np.maximum((written + values[:, place]) * ratio - written, 0) * (ratio <= 1)
        return forgiven._replace(values=values)

    def _burdened(self) -> Bools:
        now = _peak_loading(self)
        names = [self.network.branches[i].name for i in self.network.rated]
        return np.array([now.get(name, np.inf) > _BURDENED * self.loading_before.get(name, 0) for name in names], bool)


def _places(old: Sequence[object], new: Sequence[object]) -> Ints:
    place = {name: i for i, name in enumerate(old)}
    return np.array([place.get(name, -1) for name in new], dtype=np.int64)
