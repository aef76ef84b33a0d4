"""What would mislead a study of this model, each with its remedy. `check` and the studies share these."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dgsim.arrays import Floats
from dgsim.assess.constraints.bounds import TOLERANCE, Bounds
from dgsim.assess.constraints.limits import Limit
from dgsim.engine.network import Network
from dgsim.engine.snapshot import Loaded, Snapshot
from dgsim.engine.survey import some
from dgsim.words import counted, digits_to_tell, place_words

_NEUTRAL_SHIFT = 0.01
_BROKEN = {
    "vmin_pu": "the voltage is already below",
    "vmax_pu": "the voltage is already above",
    "max_loading": "the current is already above",
}


def about_model(loaded: Loaded, solutions: Sequence[Snapshot]) -> list[str]:
    """Return warnings from the model's make-up, and from some of its solutions."""
    network = loaded.network
    warnings = []
    if not network.gross_load_kw:
        warnings.append("The model has no load, so generation can only add loss. Redirect to its loads.")
    if loaded.sleepless_pv:
        warnings.append(
            f"Existing PV has no shape with a night in it, so it gives its output as written in every hour, day and "
            f"night: {some(loaded.sleepless_pv)}. Name the site's weather under [weather], or give it a daily or "
            "yearly shape. dgsim init writes a stand-in for one."
        )
    if loaded.stand_in_pv:
        warnings.append(
            f"Existing PV follows a stand-in, the same made-up clear day all year, which overstates its energy: "
            f"{some(loaded.stand_in_pv)}. Name the site's weather under [weather], and it will follow that instead."
        )
    if default := [network.branches[i].name for i in network.rated if network.branches[i].default_rating]:
        warnings.append(
            f"OpenDSS's default rating of 400 A stands on {counted(len(default), 'line')}: {some(default)}. The "
            "loading there is a guess. In the model's files, set normamps on each line code; in feeder.commands, "
            "set it on the lines."
        )
    if outside := dict(load for solved in solutions for load in solved.out_of_band):
        warnings.append(
            f"{sum(outside.values()):,.0f} kW of loads leave their constant-power band, vminpu to vmaxpu, "
            f"where OpenDSS turns them into impedances: {some(list(outside))}. That changes the loss. To "
            'prevent it, add feeder.commands = ["BatchEdit Load..* vminpu=0.7 vmaxpu=1.3"].'
        )
    imbalance_kw = max((abs(solved.imbalance_kw) for solved in solutions), default=0)
    if imbalance_kw > 1e-3 * network.gross_load_kw + 0.1:
        warnings.append(
            f"OpenDSS reports convergence, but its solution is {imbalance_kw:,.1f} kW out of balance, so no figure "
            "here can be trusted. Solve check.dss in OpenDSS, and please report the model."
        )
    if any(solved.tripped for solved in solutions):
        warnings.append(
            "A fuse, recloser, relay or switch operates at peak load, and cuts off what lies behind it. Correct its "
            'setting, or disable it, as in feeder.commands = ["BatchEdit Fuse..* enabled=no"].'
        )
    if autos := [network.branches[i].name for i in network.rated if network.branches[i].name.startswith("AutoTrans.")]:
        warnings.append(
            f"OpenDSS rates an autotransformer at its series winding's voltage, so its loading reads low: "
            f"{some(autos)}. To hold it to its through rating, multiply its normhkva by 1 - (lower kV / higher kV)."
        )
    warnings += _about_neutrals(network, solutions)
    if floating := [bus.name for bus in network.buses if bus.phases and not bus.grounded]:
        warnings.append(
            f"There is no steady voltage to ground at {counted(len(floating), 'bus', 'buses')}, as on a three-wire "
            f"delta: {some(floating)}. Voltages there are taken phase to phase, so compare them with OpenDSS's Show "
            "Voltages LL."
        )
    if loaded.reloads:
        warnings.append(
            f"OpenDSS cannot reset the state of {some(loaded.reloads)}, so the model is loaded again for each "
            "state, which is slow. Disable those in feeder.commands if they do not matter to the study."
        )
    return warnings


def _about_neutrals(network: Network, solutions: Sequence[Snapshot]) -> list[str]:
    """Warn if a voltage that is taken to ground is not what a customer, between phase and neutral, sees."""
    to_ground = {int(bus) for bus in network.point_bus[network.point_ends[:, 1] == 0]}
    buses = [bus for i, bus in enumerate(network.buses) if bus.neutral and i in to_ground and network.bus_load_kw[i]]
    shifts = [(abs(s.volts[b.index[b.neutral]]) / (1000 * b.kv_ln), b.name) for s in solutions for b in buses]
    shift, name = max(shifts, default=(0, ""))
    return [
        f"At peak load the neutral at bus {name} stands {shift:.1%} of the phase voltage from ground. Voltages are "
        "judged to ground, so a customer's may be that much higher or lower. Narrow the voltage limits to allow for it."
    ] * bool(shift > _NEUTRAL_SHIFT)


def about_limits(network: Network, worst: Floats, written: Bounds, no_worse: bool) -> list[str]:
    """Return a warning for each kind of limit that the feeder breaks with no new generation."""
    excess = worst - written.written
    broken = np.flatnonzero(excess > TOLERANCE)
    by_limit: dict[Limit, list[int]] = {}
    for constraint in broken[np.argsort(-(excess * written.weights)[broken], kind="stable")].tolist():
        by_limit.setdefault(written.locate(constraint)[0], []).append(constraint)
    remedy = (
        'A plan passes if it makes these no worse. Set limits.existing = "strict" to make it cure them.'
        if no_worse
        else 'A plan must cure these to pass. Set limits.existing = "no-worse" to accept them.'
    )
    warnings = []
    for limit, found in by_limit.items():
        bound, value = abs(written.written[found[0]]), abs(worst[found[0]])
        digits, unit = digits_to_tell(value, bound, 4), " pu" * limit.key.endswith("_pu")
        allowed, worst_value = f"{bound:g}{unit}", f"{value:.{digits}f}{unit}"
        if limit.on_branches:
            allowed, worst_value = f"{bound:.0%} of the rating", f"{value:.{max(digits - 3, 1)}%}"
        what = _BROKEN.get(limit.key, f"{limit.key} is already past")
        warnings.append(
            f"With no new generation, {what} {allowed} at {counted(len(found), limit.thing)}. The worst is "
            f"{worst_value}, at {place_words(*written.describe(network, found[0]))}. {remedy}"
        )
    return warnings


def about_default_rating(network: Network, elements: Sequence[str], decides: str) -> list[str]:
    """Return a warning if any of the elements that decide an answer has only a default rating."""
    default = {branch.name for branch in network.branches if branch.default_rating}
    guilty = [element for element in dict.fromkeys(elements) if element in default]
    message = f"A default rating decides {decides}: with no normamps, OpenDSS assumes 400 A on {some(guilty)}."
    return [f"{message} Set the real rating."] if guilty else []
