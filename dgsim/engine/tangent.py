"""How a solution moves with the kW injected at each candidate, from the engine's admittance matrix.

Nothing here is a power flow, and nothing here is reported: it only decides what is worth solving.
The unknowns are the real and imaginary parts of each node's voltage, interleaved, and then each
regulator's relative tap change. A regulator is taken to hold its controlled voltage smoothly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dgsim.arrays import Bools, Complexes, Floats, Ints
from dgsim.engine.algebra import factorise
from dgsim.engine.feeder import Feeder
from dgsim.engine.figures import DROP_SQUARED, LOSS_KVAR, LOSS_KW, SOURCE_KW
from dgsim.engine.inverter import Inverter
from dgsim.engine.loader import enabled
from dgsim.engine.network import Connection, Network, Solutions
from dgsim.engine.sensing import Sensing
from dgsim.engine.shunts import Shunts, primitive
from dgsim.engine.status import SOLVED
from dgsim.engine.steering import Terminals
from dgsim.engine.survey import system_admittance
from dgsim.engine.sweep import Batch

if TYPE_CHECKING:
    from dgsim.engine.workers.pool import Pool

Sparse = Any  # SciPy's sparse types do not survive mixing real and complex matrices
_BLOCK = 2_000_000  # entries of dense work array at a time
_TASK_NODES = 6000
_NOTHING = np.zeros(0, dtype=np.int64)
_REGULATOR_DROOP = 0.02  # keeps two regulators that hold the same bus solvable


@dataclass(frozen=True)
class Probes:
    """Places to inject at: each connection, at each ratio of kvar to kW. Ratio runs fastest.

    Where a ratio has an inverter, its curves say what each kW that is offered comes to, at the site's present voltage.
    """

    terminals: Terminals
    ratios: tuple[float, ...]
    inverters: tuple[Inverter | None, ...]

    @classmethod
    def at(
        cls, connections: Sequence[Connection], ratios: Sequence[float], inverters: Sequence[Inverter | None] = ()
    ) -> Probes:
        """Return the probes of some connections."""
        return cls(Terminals(connections), tuple(ratios), tuple(inverters) or (None,) * len(ratios))

    def power(self, volts: Complexes, offered: Floats | None) -> Complexes:
        """Return (connections, ratios) kW + j kvar per kW, when each ratio is `offered` a share of its nameplate."""
        measured = self.terminals.pu(volts).tolist()
        power = np.tile(1 + 1j * np.array(self.ratios), (len(measured), 1))
        for i, inverter in enumerate(self.inverters):
            if inverter is not None and offered is not None and (share := float(offered[i])) > 0:
                asked = share * complex(1, self.ratios[i])
                power[:, i] = [inverter.gives(1, asked, pu) / share for pu in measured]
        return power


@dataclass(frozen=True)
class Tangent:
    """One solved state, and the linear maps from injected kW to what is watched."""

    jacobian: Sparse
    injection: Sparse  # unknowns x probes
    volts: Complexes
    pu: Floats
    d_pu: Sparse
    current: Complexes  # over its rating, for each phase of each rated branch
    d_current: Sparse
    branch: Ints  # the rated branch of each current
    source_kw: float
    d_source: Floats

    @cached_property
    def _factors(self) -> Any:
        return factorise(self.jacobian)

    @cached_property
    def _first_phases(self) -> Ints:
        return np.flatnonzero(np.diff(self.branch, prepend=-1))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_factors"}

    def response(self, kw: Floats) -> Floats:
        """Return the change of the unknowns for a change of kW at the probes, one per column."""
        return self.solve(self.injection @ kw)

    def predict(self, change: Floats) -> Solutions:
        """Return the solution that a change of the unknowns leads to, to first order."""
        return self.moved(change, self.d_pu @ change, self.d_current @ change)

    def moved(self, change: Floats, d_pu: Floats, d_current: Complexes) -> Solutions:
        """Return the same, where the changes of voltage and current are already worked out."""
        volts = self.volts.copy()
        volts[1:] += np.ascontiguousarray(change[: 2 * len(volts) - 2]).view(np.complex128)
        amps = np.abs(self.current + d_current)
        return Solutions(volts, self.pu + d_pu, np.maximum.reduceat(amps, self._first_phases) if len(amps) else amps)

    def solve(self, right: Floats, transposed: bool = False) -> Floats:
        """Solve with the Jacobian."""
        answer: Floats = self._factors.solve(right, "T" if transposed else "N")
        return answer

    def slopes(self, functional: Floats) -> Floats:
        """Return the slope, per kW at each probe, of a linear function of the unknowns."""
        answer: Floats = self.injection.T @ self.solve(functional, transposed=True)
        return answer


@dataclass(frozen=True)
class Expansion:
    """A weighted sum of the metrics, to second order in the kW at the probes."""

    metrics: Floats
    gradient: Floats
    hessian: Floats | None
    tangent: Tangent | None
    pu: Floats  # at the gauged points
    current: Complexes  # in the gauged phases


class Wanted(NamedTuple):
    """What to bring back from each state, beside the gradient."""

    weights: Floats  # (states, metrics)
    curved: Bools  # the Hessian
    watched: Bools  # the tangent
    points: Ints = _NOTHING  # gauged in every state, as places in Tangent.pu
    phases: Ints = _NOTHING  # likewise in Tangent.current
    offered: Floats | None = None  # (states, the probes' ratios), where those have inverters

    def take(self, states: slice) -> Wanted:
        """Return what is wanted of some of the states."""
        some = self._replace(weights=self.weights[states], curved=self.curved[states], watched=self.watched[states])
        return some if self.offered is None else some._replace(offered=self.offered[states])


def expand(pool: Pool, network: Network, batch: Batch, probes: Probes, wanted: Wanted) -> list[Expansion | None]:
    """Solve each state and expand its weighted metrics there; None where it has no solution."""
    size = max(1, _TASK_NODES // (network.nodes + 300))
    parts = [slice(i, i + size) for i in range(0, len(batch), size)]
    jobs = [(batch.take(part), probes, wanted.take(part)) for part in parts]
    return [found for part in pool.map(_expand, jobs, keep=False) for found in part]


def _expand(feeder: Feeder, batch: Batch, probes: Probes, wanted: Wanted) -> list[Expansion | None]:
    feeder.install(batch.hookups)
    found: list[Expansion | None] = []
    for state in range(len(batch)):
        if batch.solve(feeder, state) != SOLVED:
            found.append(None)
            continue
        loss_kw, loss_kvar, source_kw = feeder.totals()
        offered = None if wanted.offered is None else wanted.offered[state]
        local = Linearised(feeder, probes, asked=batch.power[state].tolist(), offered=offered)
        tangent, weights, ends = local.tangent, wanted.weights[state], feeder.network.drop_ends
        drop = tangent.pu[ends[:, 0]] - tangent.pu[ends[:, 1]]
        loss_kvar -= float(np.sum(Shunts.of(feeder).kvar(tangent.volts[None])))
        found.append(
            Expansion(
                np.array([loss_kw, loss_kvar, drop @ drop, source_kw]),
                tangent.slopes(local.gradient(weights)),
                local.hessian(weights) if wanted.curved[state] else None,
                tangent if wanted.watched[state] else None,
                tangent.pu[wanted.points],
                tangent.current[wanted.phases],
            )
        )
    return found


class _Structure:
    """What every state shares: each conductor of each series element, and what the regulators watch."""

    def __init__(self, feeder: Feeder) -> None:
        dss, elements, network = feeder.dss, feeder.wiring.elements, feeder.network
        self.places = np.concatenate([e.places.ravel() for e in elements])
        starts = np.cumsum([0, *(e.places.size for e in elements)])
        self.start = {e.name.lower(): int(start) for e, start in zip(elements, starts, strict=False)}
        self.element = {e.name.lower(): e for e in elements}
        blocks = [primitive(dss, e.name) for e in elements]
        # Every entry of a block is stored, zero or not, so that a regulator's can be overwritten in place.
        self.admittance: Sparse = sp.block_diag([sp.coo_matrix(b + 1e-300) for b in blocks], format="csr")
        rated = [(k, elements[i], starts[i]) for k, i in enumerate(network.rated)]
        phases = [(k, start + p, e.normal_amps) for k, e, start in rated for p in range(e.phases)]
        self.branch, self.watched = (np.array([p[i] for p in phases], dtype=np.int64) for i in (0, 1))
        self.amps = np.array([p[2] for p in phases])
        self.sources = []
        for name in enabled(dss, "Vsource"):
            self.sources.append((name, primitive(dss, name), np.array(dss.CktElement.NodeRef())))
        self.sensing = [
            (*sensor.ends, self.start[sensor.element] + sensor.conductor, sensor.ohms)
            for sensor in Sensing.of(feeder).sensors
        ]
        width = max(len(bus.index) for bus in network.buses)
        self.bus_places = np.zeros((len(network.buses), width), dtype=np.int64)
        for i, bus in enumerate(network.buses):
            self.bus_places[i, : len(bus.index)] = list(bus.index.values())


class Linearised:
    """The solution that the engine now holds, linearised. With `frozen`, taps do not move.

    The plan's inverters move along their curves if what they were `asked` is given.
    """

    def __init__(
        self,
        feeder: Feeder,
        probes: Probes,
        *,
        frozen: bool = False,
        asked: Sequence[complex] = (),
        offered: Floats | None = None,
    ) -> None:
        if "structure" not in feeder.cache:
            feeder.cache["structure"] = _Structure(feeder)
        self._shared: _Structure = feeder.cache["structure"]
        self._shunts = Shunts.of(feeder)
        self._network = network = feeder.network
        self._volts = volts = feeder.volts().copy()
        self._size = 2 * network.nodes + len(feeder.controls.regulators)
        shared = self._shared
        tapped = self._follow_taps(feeder)
        self._admittance = shared.admittance
        terminal = volts[shared.places]
        self._terminal, self._current = terminal, self._admittance @ terminal
        rows, columns = tapped
        # A tap scales its winding's voltage and current, as seen from the element's own matrix.
        on_taps = (rows, 2 * network.nodes + columns), (len(terminal), self._size)
        self._d_terminal = self._pick(shared.places) - sp.csr_matrix((terminal[rows], on_taps[0]), on_taps[1])
        d_current = self._admittance @ self._d_terminal
        d_current = d_current - sp.csr_matrix((self._current[rows], on_taps[0]), on_taps[1])
        source_kw, d_source = feeder.source_kw(), self._source_slope(feeder)
        across = volts[network.point_ends[:, 0]] - volts[network.point_ends[:, 1]]
        direction: Any = np.conj(across) / np.maximum(np.abs(across), 1e-9) / network.point_base_v
        d_pu = self._pick(network.point_ends[:, 0], direction) - self._pick(network.point_ends[:, 1], direction)
        self.tangent = Tangent(
            self._jacobian(feeder, d_current, frozen, asked),
            self.injection(probes, offered),
            volts,
            network.voltages_pu(volts),
            d_pu.real.tocsr(),
            self._current[shared.watched] / shared.amps,
            (sp.diags(1 / shared.amps) @ d_current[shared.watched]).tocsr(),
            shared.branch,
            source_kw,
            d_source,
        )

    def gradient(self, weights: Floats) -> Floats:
        """Return the slope of a weighted sum of the metrics in each unknown."""
        slope: Floats = 2 * (np.conj(self._loss_form(weights) @ self._terminal) @ self._d_terminal).real
        if weights[DROP_SQUARED]:
            ends, pu = self._network.drop_ends, self.tangent.pu
            slope = slope + 2 * weights[DROP_SQUARED] * ((pu[ends[:, 0]] - pu[ends[:, 1]]) @ self._d_drop())
        return slope + float(weights[SOURCE_KW]) * self.tangent.d_source

    def hessian(self, weights: Floats) -> Floats:
        """Return its curvature in the kW at the probes, a block of columns at a time."""
        weights = weights.copy()
        weights[LOSS_KW] += weights[SOURCE_KW]  # the source supplies the loss
        form = self._loss_form(weights)
        tangent = self.tangent
        back, drop = self._d_terminal.conj().T.tocsr(), self._d_drop()
        count = tangent.injection.shape[1]
        hessian = np.empty((count, count))
        width = max(1, _BLOCK // self._size // 4)
        for i in range(0, count, width):
            change = tangent.solve(tangent.injection[:, i : i + width].toarray())
            pull = 2 * (back @ (form @ (self._d_terminal @ change))).real
            if weights[DROP_SQUARED]:
                pull += 2 * weights[DROP_SQUARED] * (drop.T @ (drop @ change))
            hessian[:, i : i + width] = tangent.slopes(pull)
        return np.asarray((hessian + hessian.T) / 2)

    def _loss_form(self, weights: Floats) -> Sparse:
        """Return the Hermitian matrix whose form in the terminal voltages is the weighted loss."""
        half = self._admittance * (complex(weights[LOSS_KW], weights[LOSS_KVAR]) / 2000)
        return half + half.conj().T - weights[LOSS_KVAR] * self._shunts.form

    def _d_drop(self) -> Sparse:
        ends = self._network.drop_ends
        return self.tangent.d_pu[ends[:, 0]] - self.tangent.d_pu[ends[:, 1]]

    def _pick(self, places: Ints, factor: Complexes | None = None) -> Sparse:
        """Return the map from the unknowns to the complex voltage at some places, times a factor."""
        live = np.flatnonzero(places)
        scale = np.ones(len(live), dtype=np.complex128) if factor is None else factor[live]
        pointers = np.concatenate([[0], 2 * np.cumsum(places > 0)])
        columns = (2 * places[live, None] - (2, 1)).ravel()
        return sp.csr_matrix(((scale[:, None] * (1, 1j)).ravel(), columns, pointers), (len(places), self._size))

    def _follow_taps(self, feeder: Feeder) -> tuple[Ints, Ints]:
        """Bring the regulators' matrices up to date, and return each tapped conductor and its regulator."""
        shared = self._shared
        rows: list[int] = []
        columns: list[int] = []
        for i, regulator in enumerate(feeder.controls.regulators):
            name = f"transformer.{regulator.transformer}"
            block = primitive(feeder.dss, name).ravel()
            first = shared.admittance.indptr[shared.start[name]]
            shared.admittance.data[first : first + len(block)] = block
            width = shared.element[name].places.shape[1]
            start = shared.start[name] + (regulator.winding - 1) * width
            rows += range(start, start + width)
            columns += [i] * width
        return np.array(rows, dtype=np.int64), np.array(columns, dtype=np.int64)

    def _source_slope(self, feeder: Feeder) -> Floats:
        slope = np.zeros(len(self._volts), dtype=np.complex128)
        for name, admittance, places in self._shared.sources:
            feeder.dss.Circuit.SetActiveElement(name)
            current = np.asarray(feeder.dss.CktElement.Currents()).view(np.complex128)
            np.add.at(slope, places, -(current + admittance.conj().T @ self._volts[places]) / 1000)
        return np.concatenate([slope[1:].view(np.float64), np.zeros(self._size - 2 * self._network.nodes)])

    def _jacobian(self, feeder: Feeder, d_current: Sparse, frozen: bool, asked: Sequence[complex]) -> Sparse:
        shared, voltages = self._shared, 2 * self._network.nodes
        system = system_admittance(feeder.dss).tocoo()
        # Each triplet gives the complex current at a node per unit of one real unknown.
        parts: list[tuple[Any, Any, Any]] = [
            (system.row, 2 * system.col, system.data),
            (system.row, 2 * system.col + 1, 1j * system.data),
            *self._load_slopes(feeder),
            *(feeder.plants.steering.feedback(asked, self._volts) if feeder.plants.steering and asked else ()),
        ]
        taps = d_current[:, voltages:].tocoo()
        live = shared.places[taps.row] > 0
        parts.append((shared.places[taps.row[live]] - 1, voltages + taps.col[live], taps.data[live]))
        node, column, value = (np.concatenate(part) for part in zip(*parts, strict=True))
        rows, columns, values = [2 * node, 2 * node + 1], [column, column], [value.real, value.imag]
        regulators = zip(feeder.controls.regulators, feeder.controls.position().taps, shared.sensing, strict=True)
        for i, (regulator, tap, (a, b, conductor, ohms)) in enumerate(regulators):
            seen = self._volts[a] - self._volts[b] + ohms * self._current[conductor]
            at_stop = not regulator.low + regulator.step / 2 < tap < regulator.high - regulator.step / 2
            column, value = np.array([voltages + i]), np.array([_REGULATOR_DROOP])
            if not (frozen or at_stop or abs(seen) < 1):
                span = slice(*d_current.indptr[conductor : conductor + 2])
                ends = [(2 * p - k, s * u) for p, s in ((a, 1), (b, -1)) if p for k, u in ((2, 1), (1, 1j))]
                change = np.concatenate([[v for _, v in ends], ohms * d_current.data[span]])
                column = np.concatenate([column, [c for c, _ in ends], d_current.indices[span]])
                value = np.concatenate([value, (change / seen).real])
            rows.append(np.full(len(column), voltages + i))
            columns.append(column)
            values.append(value)
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return sp.csc_matrix(entries, (self._size, self._size))

    def _load_slopes(self, feeder: Feeder) -> list[tuple[Ints, Ints, Complexes]]:
        """Ask the engine how its loads' currents move with voltage, whatever their models are.

        A load touches one bus, so one node of every bus can be nudged at once.
        """
        places, volts = self._shared.bus_places, self._volts
        before = feeder.injected()
        step = 1e-6 * np.maximum(np.abs(volts), 1)
        parts = []
        for nudged in places.T:
            bus, slot = np.nonzero((nudged[:, None] > 0) & (places > 0))
            at, by = places[bus, slot], nudged[bus]
            for offset, unit in ((2, 1), (1, 1j)):
                feeder.volts()[nudged[nudged > 0]] += unit * step[nudged[nudged > 0]]
                slope = (feeder.injected() - before)[at] / step[by]
                feeder.volts()[:] = volts
                moved = slope != 0
                parts.append((at[moved] - 1, 2 * by[moved] - offset, -slope[moved]))
        return parts

    def injection(self, probes: Probes, offered: Floats | None = None) -> Sparse:
        """Return the map from kW at some probes to the currents at the nodes."""
        ends, owner, ratios = probes.terminals.ends.T, probes.terminals.owner, probes.ratios
        current = probes.terminals.amps_per_kw(self._volts)[:, None] * probes.power(self._volts, offered)[owner].conj()
        column = owner[:, None] * len(ratios) + np.arange(len(ratios))
        rows, columns, values = [], [], []
        for end, sign in ((0, 1), (1, -1)):
            live = ends[:, end] > 0
            for offset, part in ((2, current.real), (1, current.imag)):
                rows.append(np.repeat(2 * ends[live, end] - offset, len(ratios)))
                columns.append(column[live].ravel())
                values.append(sign * part[live].ravel())
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return sp.csc_matrix(entries, (self._size, int(column.max()) + 1))
