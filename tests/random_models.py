"""Seeded feeders that between them use each class of element and control.

Each is written twice: as a user would, with shapes and modes, and as a plain snapshot with a list of the edits that
make it any one hour. The second is the reference. It needs no time mode, and none of dgsim's commands.
"""

import random
from dataclasses import dataclass, field

HEAD = """\
Clear
New Circuit.random bus1=b0 basekv=12.47 pu={pu:.3f} mvasc3=200 mvasc1=200
New Linecode.c nphases=3 r1=0.35 x1=0.42 r0=0.85 x0=1.3 c1=9 c0=4 units=km normamps=300
New Wiredata.w gmrac=0.0244 diam=0.721 rac=0.306 normamps=350 runits=mi radunits=in gmrunits=ft
New Linegeometry.g nconds=4 nphases=3 reduce=y units=ft wires=[w w w w]
~ cond=1 x=-4 h=28 cond=2 x=-1.5 h=28 cond=3 x=3 h=28 cond=4 x=0 h=24
New XYcurve.vv npts=4 xarray=[0.5 0.94 1.06 1.5] yarray=[0.5 0.5 -0.5 -0.5]
New XYcurve.vw npts=3 xarray=[0.5 0.97 1.15] yarray=[1 1 0.2]
New TCC_Curve.quick npts=2 c_array=[1 10] t_array=[1 0.1]"""
TIGHT = "varchangetolerance=1e-6 voltagechangetolerance=1e-7 activepchangetolerance=1e-6"
BAND = "vminpu=0.6 vmaxpu=1.4"
BUSES = ("b2", "b3", "b4", "b5")


@dataclass
class Model:
    draw: random.Random
    lines: list = field(default_factory=list)  # of both scripts
    users: list = field(default_factory=list)  # of the user's alone: shapes, and what goes with them
    ending: list = field(default_factory=list)  # of both
    last: list = field(default_factory=list)  # of the user's alone
    loads: list = field(default_factory=list)  # name, kW, kvar, status, and curve or None
    hourly: list = field(default_factory=list)  # an edit to format, and its value in each hour
    load_mult: float = 1.0
    has_pv: bool = False

    def maybe(self, chance):
        return self.draw.random() < chance

    def has(self, *words):
        return any(word in line for line in self.lines for word in words)

    def bus(self):
        return self.draw.choice(BUSES)

    def shape(self, element, low, high):
        """Give an element a daily or yearly shape, and return its 24 values."""
        values = [round(self.draw.uniform(low, high), 3) for _ in range(24)]
        name = element.replace(".", "_")
        self.users.append(f"New Loadshape.{name} npts=24 interval=1 mult={values}")
        self.users.append(f"Edit {element} {self.draw.choice(['daily', 'yearly'])}={name}")
        return values

    def script(self, for_user):
        own, last = (self.users, self.last) if for_user else ([], [])
        bases = ["Set voltagebases=[12.47 0.48 0.208]", "CalcVoltageBases"]
        settings = [f"Set loadmult={self.load_mult} maxcontroliter=300 maxiterations=200"]
        return "\n".join([*self.lines, *own, *bases, *settings, *self.ending, *last, ""])


def random_model(seed, stepping=True, shaped=True):
    """Without `stepping` no control remembers a step, and without `shaped` only loads follow the clock."""
    model = Model(random.Random(seed))
    _network(model, stepping)
    _loads(model)
    _generation(model, shaped)
    _capacitor(model, stepping, shaped)
    _protection(model)
    draw = model.draw
    model.load_mult = draw.choice([1, 1, 0.6, 0.9])
    if model.maybe(0.4):
        model.lines += ["New EnergyMeter.m Line.l1", "New Monitor.m Line.l2", "New Sensor.s element=Line.l1"]
    light = ["Set loadmult=0.2", "Solve", f"Set loadmult={model.load_mult}"]
    model.ending += draw.choice([[], [], ["Solve"], light, ["Set controlmode=off"] if model.maybe(0.3) else []])
    if model.maybe(0.1):
        model.last.append("Solve mode=faultstudy")
    elif "Solve" not in model.ending and not model.has("Storage.b") and model.maybe(0.2):
        model.users.insert(0, "Set mode=daily number=1")
    return model


def _network(model, stepping):
    draw, add = model.draw, model.lines.append
    add(HEAD.format(pu=draw.uniform(1, 1.03)))
    add("New Line.l1 bus1=b0 bus2=b1 linecode=c length=1 units=km")
    kind = draw.choice(["reactor", "autotrans", *["gang", "bank"] * 2 * stepping])
    setting = f"winding=2 vreg={draw.uniform(120, 124):.1f} band={draw.choice([2, 3])} ptratio=60 ctprim=200"
    setting += draw.choice(
        ["", " r=2 x=3", " reversible=y revneutral=y", " reversible=y revneutral=y revthreshold=300"]
    )
    if kind == "reactor":
        add("New Reactor.series bus1=b1 bus2=r r=0.05 x=0.4")
    elif kind == "autotrans":
        add("New AutoTrans.a buses=[b1 r] conns=[s w] kvs=[12.6 12.47] kvas=[9000 9000] xhx=1")
    elif kind == "gang":
        add("New Transformer.r buses=[b1 r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 %loadloss=0.01")
        add(f"New RegControl.r transformer=r {setting}")
    for n in (1, 2, 3) if kind == "bank" else ():
        add(f"New Transformer.r{n} phases=1 buses=[b1.{n} r.{n}] kvs=[7.2 7.2] kvas=[3000 3000] xhl=0.1 %loadloss=0.01")
        add(f"New RegControl.r{n} transformer=r{n} {setting}")
    for n, start in enumerate(("r", "b2", draw.choice(["b2", "b3"]), draw.choice(["b3", "b4"])), start=2):
        made = draw.choice(["linecode=c", "linecode=c", "geometry=g", "linecode=c seasons=2 ratings=[300 350]"])
        add(f"New Line.l{n} bus1={start} bus2=b{n} {made} length={draw.uniform(0.8, 2.5):.2f} units=km")
    add("New Line.spur phases=1 bus1=b3.2 bus2=spur.2 r1=0.8 x1=0.4 r0=0.8 x0=0.4 length=1 normamps=90")
    add(f"New Transformer.lv buses=[{model.bus()} lv] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] xhl=4")
    add("New Transformer.ct phases=1 windings=3 buses=[b4.1 s.1.0 s.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50] xhl=2")
    add("~ xht=2 xlt=1.4")
    if model.maybe(0.15):
        add(f"New Reactor.shunt bus1={model.bus()} kv=12.47 kvar=100")
    if model.maybe(0.1):
        add(f"New Fault.tree bus1={model.bus()}.1 r=9000")


def _loads(model):
    draw = model.draw
    places = [(f"bus1={bus} kv=12.47 conn={draw.choice(['wye', 'delta'])}", 500) for bus in BUSES]
    places += [("bus1=lv kv=0.48", 200), ("phases=1 bus1=s.1.2 kv=0.24", 20)]
    places += [(f"phases=1 bus1={model.bus()}.{draw.randint(1, 3)} kv=7.2", draw.choice([150, -100]))]
    for n, (place, size) in enumerate([*places, ("phases=1 bus1=spur.2 kv=7.2", 0)]):
        kw, kind = (round(size * draw.uniform(0.5, 1.3)), draw.choice([1, 1, 2, 3, 4, 5, 8])) if size else (140, 1)
        status = draw.choice(["variable"] * 6 + ["fixed", "exempt"]) if size else "variable"
        kvar = round(abs(kw) * 0.4)
        model.lines.append(
            f"New Load.d{n} {place} kw={kw} kvar={kvar} model={kind} status={status} {BAND} "
            "zipv=[0.2 0.3 0.5 0.3 0.3 0.4 0.5]"
        )
        curve = model.shape(f"Load.d{n}", 0.2, 1.1) if model.maybe(0.75) else None
        model.loads.append((f"Load.d{n}", kw, kvar, status, curve))


def _generation(model, shaped):
    draw, add = model.draw, model.lines.append
    if model.maybe(0.5):
        kind = draw.choice(["steady", "holding", "dispatched", "loadlevel", *["shaped", "priced"] * shaped])
        add(f"New Generator.old bus1={model.bus()} kv=12.47 kw=600 pf=1 {BAND}")
        if kind == "holding":
            add("~ model=3 vpu=1 maxkvar=300 minkvar=-300 pvfactor=0.05")
        elif kind == "dispatched":
            add("New GenDispatcher.g element=Line.l1 kwlimit=1200 kwband=200 genlist=[old]")
        elif kind == "shaped":
            model.hourly.append(
                ("Edit Generator.old kw={} pf=1", [600 * v for v in model.shape("Generator.old", 0.1, 1)])
            )
        elif kind == "priced":
            prices = [draw.choice([20, 90]) for _ in range(24)]
            add("~ dispmode=price dispvalue=50")
            model.users += [f"New Priceshape.p npts=24 interval=1 price={prices}", "Set pricecurve=p"]
            model.hourly.append(("Set pricesignal={}", prices))
        elif kind == "loadlevel":
            add("~ dispmode=loadlevel dispvalue=0.53")
    if model.maybe(0.5):
        model.has_pv = True
        add(f"New PVSystem.pv bus1={model.bus()} kv=12.47 pmpp=1500 kva=1800 %cutin=0 %cutout=0 {BAND}")
        if shaped and model.maybe(0.7):
            model.hourly.append(("Edit PVSystem.pv irradiance={}", model.shape("PVSystem.pv", 0.05, 1)))
        controls = [
            f"New InvControl.i mode=voltvar vvc_curve1=vv refreactivepower=varmax deltaq_factor=0.4 {TIGHT}",
            f"New InvControl.i mode=voltwatt voltwatt_curve=vw deltap_factor=0.4 {TIGHT}",
            "New ExpControl.e vreg=1 slope=5 vregtau=0 deltaq_factor=0.5",
        ]
        model.lines += [draw.choice(controls)] * model.maybe(0.4)
    if model.maybe(0.3):
        add(f"New Storage.b bus1={model.bus()} kv=12.47 kwrated=300 kva=330 kwhrated=1e5 %stored=60 %idlingkw=0 {BAND}")
        if shaped and model.maybe(0.6):
            model.users.append("Edit Storage.b dispmode=follow")
            model.hourly.append(("Edit Storage.b kw={}", [300 * v for v in model.shape("Storage.b", -1, 1)]))
        elif model.maybe(0.5):
            add("~ state=discharging %discharge=70")
        else:
            add("New StorageController.s element=Line.l1 modedischarge=peakshave kwtarget=1500 timechargetrigger=-1")
    if model.maybe(0.15):
        add(f"New Isource.i bus1={model.bus()} amps=15 angle=0")
    if model.maybe(0.08):
        add("New Vsource.second bus1=b5 basekv=12.47 pu=1 angle=-1 mvasc3=30 mvasc1=30")
    if model.maybe(0.08):
        add("New IndMach012.pump bus1=lv kv=0.48 kw=60 kva=80 conn=delta")


def _capacitor(model, stepping, shaped):
    draw, add = model.draw, model.lines.append
    controls = [
        "type=voltage ptratio=60 on=119 off=124",
        "type=kvar on=350 off=-250",
        "type=current ctratio=1 on=70 off=45",
        "type=kvar on=5000 off=-250 voltoverride=y ptratio=60 vmin=119 vmax=126",
    ]
    # Where a dispatcher stops within its band depends on where the bank started.
    timed = shaped and (stepping or not model.has("GenDispatcher", "StorageController"))
    control = draw.choice([None, *controls * stepping, *["type=time on=7.5 off=19.5"] * timed])
    steps = draw.choice([1, 1, 2]) if control and "time" not in control else 1
    add(f"New Capacitor.k bus1={model.bus()} kv=12.47 kvar=400 numsteps={steps}")
    if model.maybe(0.3):
        add(f"~ states={[0] * steps}")
    if control:
        add(f"New CapControl.k capacitor=k element=Line.l2 terminal=1 {control} delay={draw.choice([5, 30])}")


def _protection(model):
    draw, add = model.draw, model.lines.append
    if model.maybe(0.6):
        add("New Line.tie bus1=b0 bus2=b5 linecode=c length=6 units=km")
        devices = [
            "New Recloser.t monitoredobj=Line.tie phasetrip=9000 groundtrip=9000",
            "New Fuse.t monitoredobj=Line.tie ratedcurrent=9000",
            "New Relay.t monitoredobj=Line.tie phasecurve=quick phasetrip=9000",
            "New SwtControl.t switchedobj=Line.tie",
        ]
        add(draw.choice(devices))
        model.ending.append(draw.choice(["Open Line.tie 1", "Open Line.tie 2", "Open Line.tie 1", "Disable Line.tie"]))
    if model.maybe(0.25):  # it blows in the heaviest states
        add("New Fuse.spur monitoredobj=Line.spur fusecurve=quick ratedcurrent=25")
