"""The commands that turn a model, as its script leaves it, into a study's case."""

from __future__ import annotations

from dgsim.engine.clocked import dispatched, followers, shape_of
from dgsim.engine.loader import (
    CONTROLS_OFF,
    SNAPSHOT,
    Dss,
    LoadClass,
    Setup,
    conductors_open,
    enabled,
    names_of,
    property_of,
)
from dgsim.inputs.dss.syntax import quote

TOLERANCE = 1e-7
MAX_ITERATIONS = 200
MAX_CONTROL_ITERATIONS = 200
_STATIC_CONTROLS = 0
_EXEMPT = 2
_WIDE_BAND = "vminpu=0.6 vmaxpu=1.4"
LEVEL_SHAPE = "dgsim_level"  # by which yearly mode dispatches on the load level
SETS_LEVEL = f"Set defaultyearly={LEVEL_SHAPE}"
CONTROL_KINDS = (
    *("RegControl", "CapControl", "Relay", "Recloser", "Fuse", "SwtControl", "InvControl", "ExpControl"),
    *("StorageController", "GenDispatcher", "UPFCControl", "ESPVLControl"),
)
_FLAT_LOADS = (LoadClass("other", (1.0,)),)


def keeps_time(dss: Dss, setup: Setup) -> bool:
    """Say whether the study's states are hours of OpenDSS's yearly mode, rather than snapshots."""
    if setup.shapes == "others":
        return any(followers(dss, setup))
    return setup.shapes != "off"


def study_commands(dss: Dss, setup: Setup, timed: bool) -> list[str]:
    """Return the commands that turn the model, as its script leaves it, into the study's case."""
    solution = dss.Solution
    commands = []
    if setup.exponents is not None and dss.Loads.Count():
        commands.append(f"BatchEdit Load..* {_load_model(setup.exponents)}")
    if timed and setup.shapes != "model":
        commands += _class_commands(dss, setup.classes or _FLAT_LOADS)
    elif timed:
        commands += _exempt_commands(dss)
    if timed:
        commands += _shape_commands(dss, setup)
        commands += mode_commands(dss, "yearly stepsize=1h number=1 SampleEnergyMeters=no")
    elif solution.Mode() != SNAPSHOT or setup.script.ends_in_other_study:
        commands += mode_commands(dss, "snapshot")
    elif solution.ControlMode() not in (_STATIC_CONTROLS, CONTROLS_OFF):
        commands.append("Set controlmode=static")
    if setup.script.ends_in_other_study:
        commands += _switch_commands(dss)
    commands.append(
        f"Set tolerance={TOLERANCE} maxiterations={max(solution.MaxIterations(), MAX_ITERATIONS)} "
        f"maxcontroliter={max(solution.MaxControlIterations(), MAX_CONTROL_ITERATIONS)}"
    )
    return commands


def mode_commands(dss: Dss, mode: str) -> list[str]:
    """Return commands that set the solution mode, and nothing else.

    Setting it resets every enabled control, and with it the switch or capacitor that it works. So they sit it out.
    """
    active = {kind: enabled(dss, kind) for kind in CONTROL_KINDS}
    kinds = [kind for kind in CONTROL_KINDS if active[kind]]
    idle = [e for kind in kinds for e in sorted({f"{kind}.{n}" for n in names_of(dss, kind)} - set(active[kind]))]
    return [
        *(f"Disable {kind}.*" for kind in kinds),
        f"Set mode={mode}",
        *(f"Enable {kind}.*" for kind in kinds),
        *(f"Disable {quote(element)}" for element in idle),
        f"Set controlmode={'off' if dss.Solution.ControlMode() == CONTROLS_OFF else 'static'}",
    ]


def level_commands(commands: list[str], load_mult: float) -> list[str]:
    """Return what sets the load level in plain OpenDSS, after a study's `commands`."""
    dispatch = [f"Edit Loadshape.{LEVEL_SHAPE} mult=[{load_mult:.12g}]"] * (SETS_LEVEL in commands)
    return [f"Set loadmult={load_mult:.12g}", *dispatch]


def _switch_commands(dss: Dss) -> list[str]:
    """Return commands that undo, for plain OpenDSS, the reset that came with a mode which dgsim has skipped."""
    commands = [
        f"Edit {quote('Capacitor.' + c.Name())} states=[{' '.join(map(str, c.States()))}]" for c in dss.Capacitors
    ]
    for element in dss.PDElements.AllNames():
        commands += [f"Open {quote(element)} term={t} cond={c}" for t, c in conductors_open(dss, element)]
    return commands


def _exempt_commands(dss: Dss) -> list[str]:
    """Return commands that keep LoadMult off exempt loads, as yearly mode alone does not."""
    commands, multiplier = [], dss.Solution.LoadMult()
    for name in [load.Name() for load in dss.Loads if load.Status() == _EXEMPT]:
        dss.Loads.Name(name)
        edit, shape = f"Edit {quote('Load.' + name)}", dss.Loads.Yearly() or dss.Loads.Daily()
        if not shape:
            commands.append(f"{edit} status=fixed")
            continue
        kw, kvar = dss.Loads.kW(), dss.Loads.kvar()
        dss.LoadShape.Name(shape)
        if multiplier not in (0, 1) and not dss.LoadShape.UseActual():
            edit += f" kw={kw / multiplier:.12g} kvar={kvar / multiplier:.12g}"
        commands.append(f"{edit} status=variable")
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
    if setup.flat_loads and any(signal == "loadlevel" for _, signal in dispatched(dss)):
        commands.append(f"New Loadshape.{LEVEL_SHAPE} npts=1 interval=1 mult=[{dss.Solution.LoadMult():.12g}]")
        commands.append(SETS_LEVEL)
    # Out of time order nothing tracks the charge, and a battery that is written full could never take any.
    for element in () if setup.in_order else shaped_storage(dss):
        commands.append(f"Edit {quote(element)} %stored={50 + float(property_of(dss, element, '%reserve')) / 2:g}")
    return commands
