"""The commands that turn a model, as its script leaves it, into a study's case."""

from __future__ import annotations

from dgsim.engine.clocked import followers, shape_of
from dgsim.engine.loader import CONTROLS_OFF, SNAPSHOT, Dss, LoadClass, Setup, enabled, property_of
from dgsim.inputs.dss.syntax import quote

TOLERANCE = 1e-7
MAX_ITERATIONS = 200
MAX_CONTROL_ITERATIONS = 200
_STATIC_CONTROLS = 0
_EXEMPT = 2
_WIDE_BAND = "vminpu=0.6 vmaxpu=1.4"
_FLAT_LOADS = (LoadClass("other", (1.0,)),)


def keeps_time(dss: Dss, setup: Setup) -> bool:
    """Say whether the study's states are hours of OpenDSS's yearly mode, rather than snapshots."""
    if setup.shapes == "others":
        return any(followers(dss, setup.follows_sun))
    return setup.shapes != "off"


def study_commands(dss: Dss, setup: Setup, timed: bool) -> list[str]:
    """Return the commands that turn the model, as its script leaves it, into the study's case."""
    solution = dss.Solution
    commands = []
    if setup.exponents is not None and dss.Loads.Count():
        commands.append(f"BatchEdit Load..* {_load_model(setup.exponents)}")
    if timed and setup.shapes != "model":
        commands += _class_commands(dss, setup.classes or _FLAT_LOADS)
    if timed:
        commands += _shape_commands(dss, setup)
        commands.append("Set mode=yearly stepsize=1h number=1 SampleEnergyMeters=no")
    elif solution.Mode() != SNAPSHOT:
        commands.append("Set mode=snapshot")
    if any(command.startswith("Set mode") for command in commands):
        # Setting the mode resets the controls, so put back what the script left.
        commands += [
            f"Edit {quote('Capacitor.' + c.Name())} states=[{' '.join(map(str, c.States()))}]" for c in dss.Capacitors
        ]
        commands.append(f"Set controlmode={'off' if solution.ControlMode() == CONTROLS_OFF else 'static'}")
    elif solution.ControlMode() not in (_STATIC_CONTROLS, CONTROLS_OFF):
        commands.append("Set controlmode=static")
    commands.append(
        f"Set tolerance={TOLERANCE} maxiterations={max(solution.MaxIterations(), MAX_ITERATIONS)} "
        f"maxcontroliter={max(solution.MaxControlIterations(), MAX_CONTROL_ITERATIONS)}"
    )
    return commands


def shaped_storage(dss: Dss) -> list[str]:
    """Return the Storage that charges and discharges as a shape tells it."""
    return [element for element in enabled(dss, "Storage") if shape_of(dss, element)]


def _load_model(exponents: tuple[float, float]) -> str:
    if exponents == (0, 0):
        return f"model=1 {_WIDE_BAND}"
    return f"model=4 cvrwatts={exponents[0]} cvrvars={exponents[1]} {_WIDE_BAND}"


def _class_commands(dss: Dss, classes: tuple[LoadClass, ...]) -> list[str]:
    commands = [
        f"New Loadshape.dgsim_{c.name} npts={len(c.curve)} interval=1 mult=[{' '.join(map(str, c.curve))}]"
        for c in classes
    ]
    by_bus = {bus: c for c in classes for bus in c.buses}
    rest = next(c for c in classes if not c.buses)
    for load in dss.Loads:
        group = by_bus.get(dss.CktElement.BusNames()[0].partition(".")[0].lower(), rest)
        # Yearly mode would move exempt loads, which a study's multiplier leaves alone.
        status = " status=fixed" if load.Status() == _EXEMPT else ""
        model = f" {_load_model(group.exponents)}" if group.exponents is not None else ""
        commands.append(f"Edit {quote('Load.' + load.Name())} yearly=dgsim_{group.name}{status}{model}")
    return commands


def _shape_commands(dss: Dss, setup: Setup) -> list[str]:
    commands = ["BatchEdit Monitor..* enabled=no"] if dss.Monitors.Count() else []
    for element in enabled(dss, "Generator"):
        daily = property_of(dss, element, "daily")
        if daily and not property_of(dss, element, "yearly"):
            commands.append(f"Edit {quote(element)} yearly={quote(daily)}")
    if setup.follows_sun and dss.PVsystems.Count():
        commands.append("New Loadshape.dgsim_flat npts=1 interval=1 mult=[1]")
        commands.append("BatchEdit PVSystem..* yearly=dgsim_flat")
    # Out of time order nothing tracks the charge, and a battery that is written full could never take any.
    for element in () if setup.in_order else shaped_storage(dss):
        commands.append(f"Edit {quote(element)} %stored={50 + float(property_of(dss, element, '%reserve')) / 2:g}")
    return commands
