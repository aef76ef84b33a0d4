"""A smart inverter: what it gives at a voltage, and the same plant as a PVSystem under an InvControl.

The rules are those of IEEE 1547-2018. Reactive power has priority. There is none under 5 % of rated power, and all of
it from 20 %.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from dgsim.engine.devices import Generator
from dgsim.engine.network import Connection
from dgsim.inputs.dss.syntax import quote

Curve = tuple[tuple[float, float], ...]  # points of rising voltage, in pu

_USUAL_KVAR = 0.44  # of the kVA: what the standard asks of category B
_NO_KVAR_UNDER, _ALL_KVAR_FROM = 0.05, 0.2
_RAMP = 5e-4  # the first of those is a steep ramp and no step, so that some voltage always agrees with it
_CLOSE_PU = 1e-9
_TOLERANCES = "VarChangeTolerance=1e-5 VoltageChangeTolerance=1e-6 ActivePChangeTolerance=1e-5"


@dataclass(frozen=True)
class Inverter(Generator):
    """In the engine it is a Generator, whose power `engine.steering` moves along the curves."""

    resource: str = ""  # two resources at one site are two inverters
    volt_var: Curve = ()  # shares of the kVA; positive supplies
    volt_watt: Curve = ()  # shares of the rated kW
    kva_per_kw: float = 1.0  # of nameplate
    efficiency: float = 1.0  # rated kW per kW of nameplate

    script_kind = "PVSystem"
    follows_curves = True

    @cached_property
    def most_kvar(self) -> float:
        """The reactive power that it is capable of, as a share of its kVA."""
        return max([_USUAL_KVAR, *(abs(share) for _, share in self.volt_var)])

    def gives(self, kw: float, asked: complex, pu: float) -> complex:
        """Return the kW + j kvar of a plant of some nameplate at a voltage, when it would otherwise give `asked`."""
        rated, real = kw * self.efficiency, asked.real
        if real <= 0:
            return asked
        if self.volt_watt:
            real = min(real, rated * _along(self.volt_watt, pu))
        if not self.volt_var:
            return asked * (real / asked.real)
        kva, share = kw * self.kva_per_kw, real / rated
        capable = self.most_kvar * min(share / _ALL_KVAR_FROM, 1) * min(max((share - _NO_KVAR_UNDER) / _RAMP + 1, 0), 1)
        kvar = kva * min(max(_along(self.volt_var, pu), -capable), capable)
        return complex(min(real, math.sqrt(kva * kva - kvar * kvar)), kvar)

    def settles_at(self, kw: float, asked: complex, open_pu: float, pu_per_kva: complex) -> complex:
        """Return what it gives where its voltage is `open_pu`, plus its kW and kvar times the two parts of a slope."""

        def above(pu: float) -> float:
            return pu - open_pu - (self.gives(kw, asked, pu) * pu_per_kva.conjugate()).real

        return self.gives(kw, asked, _root(above, open_pu + (asked * pu_per_kva.conjugate()).real))

    def script(self, name: str, site: Connection, kw: float, power: complex, kwh: float = 0.0) -> list[str]:
        """With OpenDSS's own defaults the kvar would be only what the kW leaves over, and loosely converged."""
        short, kva, rated = name.partition(".")[2], kw * self.kva_per_kw, kw * self.efficiency
        factor = math.copysign(power.real / abs(power), power.imag) if power.imag else 1
        lines = [
            f"New {name} bus1={quote(site.terminal())} {self.wiring(site)} vminpu=0.5 vmaxpu=1.5 %cutin=0 %cutout=0 "
            f"kva={kva:.10g} pmpp={rated:.10g} irradiance={power.real / rated:.10g} pf={factor:.10g}"
        ]
        control = []
        if self.volt_var:
            most = f"{self.most_kvar * kva:.10g}"
            lines[0] += f" kvarMax={most} kvarMaxAbs={most} %PminNoVars={100 * _NO_KVAR_UNDER:g}"
            lines[0] += f" %PminkvarMax={100 * _ALL_KVAR_FROM:g} WattPriority=no"
            lines.append(_curve(f"{short}_var", self.volt_var, 1 / self.most_kvar))
            control.append(f"vvc_curve1={short}_var RefReactivePower=VARMAX deltaQ_factor=0.1")
        if self.volt_watt:
            lines.append(_curve(f"{short}_watt", self.volt_watt, 1))
            control.append(f"voltwatt_curve={short}_watt VoltWattYAxis=PMPPPU deltaP_factor=0.1")
        if len(site.nodes) > site.phases:  # left to itself, the control misreads a phase that is not to ground
            *phases, other = (site.order.index(node) + 1 for node in site.nodes)  # MonBus counts, and reads no number
            pairs = " ".join(quote(f"{site.bus}.{place}.{other}") for place in phases)
            control.append(f"MonBus=[{pairs}] MonBusesVbase=[{f'{site.phase_volts:.8g} ' * site.phases}]")
        mode = (
            "CombiMode=VV_VW"
            if all((self.volt_var, self.volt_watt))
            else "Mode=VOLTVAR"
            if self.volt_var
            else "Mode=VOLTWATT"
        )
        lines.append(f"New InvControl.{short} DERList=[{name}] {mode} {' '.join(control)} {_TOLERANCES}")
        return [*lines, "Set maxcontroliter=2000 maxiterations=200"]


def _curve(name: str, curve: Curve, scale: float) -> str:
    """OpenDSS runs on along a curve's last piece, so each end is given a flat one."""
    pu, shares = zip((0.0, curve[0][1]), *curve, (3.0, curve[-1][1]), strict=True)
    x, y = " ".join(f"{each:g}" for each in pu), " ".join(f"{each * scale:.10g}" for each in shares)
    return f"New XYcurve.{name} npts={len(pu)} xarray=[{x}] yarray=[{y}]"


def _along(curve: Curve, pu: float) -> float:
    after = bisect.bisect(curve, (pu,))
    if after in (0, len(curve)):
        return curve[after - bool(after)][1]
    (x0, y0), (x1, y1) = curve[after - 1 : after + 1]
    return y0 + (y1 - y0) * (pu - x0) / (x1 - x0)


def _root(rising: Callable[[float], float], start: float) -> float:
    """Find where a function of voltage, made of straight pieces, is zero. Illinois's false position takes few steps."""
    a, at_a = start, rising(start)
    b, at_b = a, at_a
    while at_a * at_b > 0 and abs(at_b) > _CLOSE_PU:
        b -= at_a + math.copysign(b - a, at_a)
        at_b = rising(b)
    for _ in range(60):
        if abs(at_b) <= _CLOSE_PU:
            break
        middle = b - at_b * (b - a) / (at_b - at_a)
        at_middle = rising(middle)
        a, at_a = (b, at_b) if at_middle * at_b < 0 else (a, at_a / 2)
        b, at_b = middle, at_middle
    return b
