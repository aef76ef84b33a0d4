"""Flaws in a model: mending those that do not matter, and naming the element behind those that do."""

from __future__ import annotations

import numpy as np

from dgsim.engine.loader import Dss, enabled, property_of
from dgsim.engine.network import Network
from dgsim.engine.survey import assembled_admittance, some
from dgsim.engine.wiring import Wiring, conductor_groups
from dgsim.errors import InputError
from dgsim.inputs.dss.syntax import quote

_POSITIVE_SEQUENCE = 1
_ADMITTANCE = 2
_LEAK = 1e-7  # of a conductor's series admittance: the least that keeps its rounding noise under the tolerance
_RATED_IN_KV = {
    **dict.fromkeys(("Load", "Generator", "PVSystem", "Storage", "Capacitor"), "kv"),
    "Transformer": "kvs",
    "AutoTrans": "kvs",
    "Vsource": "basekv",
}


def refuse_unfit(dss: Dss, master: str) -> None:
    """Raise InputError for a kind of model that cannot be studied."""
    if dss.Solution.LoadModel() == _ADMITTANCE:
        raise InputError(
            f"{master}: with LoadModel=Admittance, OpenDSS's generators do not hold their power. Remove that "
            'setting, or add feeder.commands = ["Set LoadModel=Powerflow"].'
        )
    if dss.Settings.CktModel() == _POSITIVE_SEQUENCE:
        raise InputError(
            f"{master}: this is a positive-sequence model (CktModel=Positive), and dgsim needs the phases. Use the "
            "multi-phase model that it was made from."
        )


def refuse_broken_elements(dss: Dss, master: str) -> None:
    """Raise InputError, naming them, if some elements have a rating of 0 kV or an admittance that is no number."""
    unrated = [
        element
        for kind, key in _RATED_IN_KV.items()
        for element in enabled(dss, kind)
        if any(float(kv) <= 0 for kv in property_of(dss, element, key).strip("[] ").replace(",", " ").split())
    ]
    if unrated:
        raise InputError(
            f"{master}: the kV of {some(unrated)} is not above 0, so OpenDSS has no solution. Give the rated kV, as "
            f'in feeder.commands = ["Edit {unrated[0]} {_RATED_IN_KV[unrated[0].partition(".")[0]]}=..."].'
        )
    broken = []
    for element in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(element)
        if dss.CktElement.Enabled() and not np.isfinite(dss.CktElement.YPrim()).all():
            broken.append(element)
    if broken:
        raise InputError(
            f"{master}: the admittance of {some(broken)} is not a number (NaN). Look there for a kVA, power factor, "
            "length or impedance of zero."
        )


def grounding_commands(dss: Dss, wiring: Wiring, *, rest: bool = False) -> list[str]:
    """Return commands that tie to ground, very weakly, each conductor that no source feeds and that floats.

    Such a conductor plays no part, yet its rounding noise or NaN spoils the whole solution. Some float only together,
    as the two ends of a stray delta load do; `rest` ties all the others that are not fed.
    """
    names = dss.Circuit.YNodeOrder()
    groups, fed = (each[1:] for each in conductor_groups(dss, wiring, len(names) + 1))
    if fed.all():
        return []
    admittance = assembled_admittance(dss).tocoo()
    within = groups[admittance.row] == groups[admittance.col]
    shunt, series = np.zeros(groups.max() + 1, dtype=np.complex128), np.zeros(groups.max() + 1)
    np.add.at(shunt, groups[admittance.row[within]], admittance.data[within])
    np.maximum.at(series, groups, np.abs(admittance.diagonal()))
    spelled = {name.upper(): name for name in dss.Circuit.AllNodeNames()}
    commands = []
    for group, place in zip(*np.unique(groups, return_index=True), strict=True):
        leak = max(_LEAK * series[group], 1e-12)
        if not fed[place] and (abs(shunt[group]) < leak) != rest:
            node = quote(spelled.get(names[place], names[place]))
            commands.append(f"New Reactor.dgsim_ground_{place} phases=1 bus1={node} r={1 / leak:.3g} x=0")
    return commands


def base_commands(network: Network) -> list[str]:
    """Return commands that give the engine the derived voltage bases, by which it judges convergence."""
    return [f"SetkVBase bus={quote(bus.name)} kVLN={bus.kv_ln:.8g}" for bus in network.buses if bus.derived]
