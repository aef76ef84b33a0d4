"""The form of result.json, and of what `check` and `weather` return, as types.

At run time each is a plain dict. Energy and counts are per year, as the mean over the horizon where there is one.
Money is in the currency of the study's prices. A figure that does not exist is None.

The command line imports this for --help, so it imports only the standard library.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, NotRequired, Protocol, TypedDict, TypeVar

if TYPE_CHECKING:
    import pandas as pd

UNSOLVED = ("convergence", "protection")  # a finding's limit where states have no solution
LIMIT_TOLERANCE = 1e-6  # a figure keeps its limit to this, in pu or in parts of a rating


# The study, echoed with its defaults. An echo holds every key of docs/study-file.md that has a value; only the keys
# that are read back are named here.


class FeederEcho(TypedDict):
    model: str  # the master file's full path, or a bundled case
    commands: list[str]  # run after loading


class LoadEcho(TypedDict):
    profile: str  # a built-in name, or a table's path
    levels: NotRequired[list[float]]  # multipliers of the model's load, in place of a profile
    hours: NotRequired[list[float]]  # a year, at each level
    classes: NotRequired[str]  # the path of a table of load classes
    voltage_model: str  # "model" leaves the loads as written
    growth: float  # a share, each year
    years_ahead: int  # of growth before the first year


class WeatherEcho(TypedDict):
    file: str


class StatesEcho(TypedDict):
    method: str  # how the year is cut into states


class ResourceEcho(TypedDict):
    name: str
    kind: str  # such as "pv"
    unit_kw: list[float]  # sizes are multiples of these; empty for any size
    max_kw: NotRequired[float]  # at one bus
    power_factor: float  # negative absorbs kvar
    efficiency: float  # output over nameplate
    control: NotRequired[str]  # the inverter's curves, or "none"
    kva_per_kw: NotRequired[float]
    dc_ac_ratio: NotRequired[float]
    export_limit_kw: NotRequired[list[float]]  # none, one, or one for each hour of the day
    switching: str  # "none", "farm" or "unit"
    profile: NotRequired[str]  # the path of a table of output
    capex_per_kw: float
    capex_per_kwh: NotRequired[float]
    duration_h: NotRequired[list[float]]
    round_trip: NotRequired[float]
    fuel_per_kwh: NotRequired[float]
    degradation: NotRequired[float]
    life_years: NotRequired[int]
    investment_credit: NotRequired[float]
    om_per_kw_year: float


class LimitsEcho(TypedDict):
    vmin_pu: float
    vmax_pu: float
    max_loading: float  # a share of the normal rating
    existing: str  # "no-worse" or "strict"
    allowance_pu: NotRequired[float]  # as it applied on the feeder; a table of studies has it only if it was set
    lv_vmin_pu: NotRequired[float]  # under 1 kV
    lv_vmax_pu: NotRequired[float]
    ignore: NotRequired[list[str]]  # buses, nodes and elements
    max_bus_kw: NotRequired[float]
    max_total_kw: NotRequired[float]
    max_investment: NotRequired[float]
    max_penetration: NotRequired[float]  # a share of the peak load
    max_reverse_hours: NotRequired[int]  # a day


class HostingEcho(TypedDict):
    max_voltage_change_pu: NotRequired[float]  # when the plant trips
    max_reverse_kw: NotRequired[float]  # into the source


class UpgradeEcho(TypedDict):
    name: str
    commands: list[str]
    cost: float


class EconomicsEcho(TypedDict):
    years: int
    discount_rate: float  # a share, each year
    escalation: float  # a share, each year
    price: NotRequired[float | str]  # per kWh, or a table's path
    price_unit: NotRequired[str]
    export_price: NotRequired[float | str]


class SearchEcho(TypedDict):
    objective: str  # a registered objective's name
    sites: NotRequired[int]  # the most buses


class StudyEcho(TypedDict):
    feeder: FeederEcho
    resource: list[ResourceEcho]
    load: LoadEcho
    weather: NotRequired[WeatherEcho]
    states: StatesEcho
    limits: LimitsEcho
    hosting: HostingEcho
    upgrade: NotRequired[list[UpgradeEcho]]
    economics: NotRequired[EconomicsEcho]
    search: SearchEcho


# The parts of a study's result.


class Plant(TypedDict):
    """One row of a plan."""

    bus: str  # with its nodes, if the plant is not on every phase
    resource: str  # a name from the study
    kw: float  # nameplate
    element: str  # its name in plan.dss
    level_kw: NotRequired[list[float]]  # output at each load level, where that is chosen
    kwh: NotRequired[float]  # that a battery stores


class Figures(TypedDict):
    """The feeder over a year. The loss and voltages are None if no state was solved."""

    loss_mwh: float | None
    vmin_pu: float | None  # the lowest at any node, in any state
    vmax_pu: float | None  # the highest
    max_loading: float  # the highest current, as a share of its normal rating
    source_mwh: float  # net energy from the source
    generation_mwh: float  # delivered by the plan
    curtailed_mwh: float  # available, but not delivered
    energy_share: float | None  # generation over consumption
    violation_hours: float  # outside the limits as written, whatever `existing` forgives
    reverse_hours: float  # with power flowing back into the source
    discharged_mwh: NotRequired[float]  # by the plan's batteries
    storage_loss_mwh: NotRequired[float]  # what they take less what they give; it is no part of `loss_mwh`
    tap_operations: NotRequired[float]  # steps, in hourly studies
    capacitor_operations: NotRequired[float]  # likewise


class PlanFigures(Figures):
    """The feeder with the plan. Each index is a ratio to the base case, so 1 is no change."""

    feasible: bool  # every limit is kept in every state
    ilp: float | None  # index of real loss
    ilq: float | None  # index of reactive loss
    ivd: float | None  # index of voltage deviation
    aimo: float | None  # their sum, by `search.weights`


class StateCount(TypedDict):
    total: int  # the study's operating states
    solved: int  # those that OpenDSS solved
    estimate: bool  # a reduced set stood for them all


class PlanStates(StateCount):
    years: int  # the horizon


class HostingStates(StateCount):
    by_resource: dict[str, int]  # the states in which each resource was checked


class Finding(TypedDict):
    """A limit that is broken, binds, or was relaxed."""

    limit: str  # its key, such as "vmax_pu" or "pv.max_kw"; or one of UNSOLVED
    place: str  # a node, bus or element
    value: float | None  # what was reached, in the limit's unit; for those, a count of states
    bound: float | None  # what is allowed
    state: str  # when, in words; empty for a limit on size
    text: str  # all of that as a phrase
    hours: NotRequired[float | None]  # a year, past the bound
    written: NotRequired[float | None]  # the study's own limit, where no-worse may have moved the bound
    base: NotRequired[float | None]  # the value in the same state with no plan, if that was near the limit


class Findings(TypedDict):
    violations: list[Finding]  # the worst of those broken
    binding: list[Finding]  # those that leave no room for more
    allowance_used: list[Finding]  # passed, but by less than `limits.allowance_pu`
    existing: NotRequired[list[Finding]]  # the worst that the feeder breaks with no plan, and still does with it


class Feeder(TypedDict):
    name: str  # the circuit's
    buses: int
    nodes: int
    load_kw: float  # as written
    peak_kw: NotRequired[float]  # the first year's peak load, in a study


class ResourceYield(TypedDict):
    name: str
    kind: str
    capacity_factor: float  # mean output over nameplate
    equipment: NotRequired[str]  # the module or turbine that suits the site best
    considered: NotRequired[dict[str, float]]  # the capacity factor of each that was tried


class Closest(TypedDict):
    """The plan that came nearest, when none is feasible."""

    plan: list[Plant]
    violations: list[Finding]


class Remedy(TypedDict):
    """A change to the study that was tried, when nothing could be built."""

    change: str  # in words, with the key
    plan: list[Plant]  # what the search then found; empty if it did not help
    loss_mwh: float | None  # with that plan
    gain: float | None  # in the objective's unit, over building nothing


class Contribution(TypedDict):
    """What would be lost without one plant, with the others unchanged."""

    bus: str
    resource: str
    kw: float
    gain: float | None  # in the objective's unit
    needed: bool  # without it a limit is broken
    estimate: bool  # from the guide states or the search's model, as solving each in every state would take too long


class Effort(TypedDict):
    """What a search for a plan, or for hosting capacity, took."""

    method: str  # `search.method`, or "hosting"
    complete: bool  # every plan was scored or ruled out
    candidates: int  # sites
    power_flows: int  # with the final sweep, but not the base case
    seconds: float


class Search(Effort):
    objective: str  # a registered objective's name, or "user" for a function
    left_out: str  # what an incomplete search did not try, in words
    gap: float | None  # the share by which a plan could be better: an estimate from the search's model
    value: float | None  # of the user's own objective
    closest: NotRequired[Closest]
    remedies: NotRequired[list[Remedy]]
    objective_label: NotRequired[str]  # what the objective's value is, with its unit
    contributions: NotRequired[list[Contribution]]  # of each plant of the plan
    dropped: NotRequired[list[Plant]]  # left out of the best plan, as their gain was noise


class RunnerUp(TypedDict):
    """Another plan, against the best, as OpenDSS solved both on the states that guided the search."""

    plan: list[Plant]
    behind: float | None  # in the objective's unit
    loss_mwh_more: float | None  # None with a user's own objective


class Economics(TypedDict, total=False):
    """Present values over the horizon. Those that need a price are None without one."""

    npv: float | None  # the gains less the costs below
    investment: float
    om: float  # operation and maintenance
    energy: float | None  # of all the output that is available
    curtailment: float | None  # of the part that is not delivered
    loss: float | None  # of the loss saved
    demand: float | None  # of the change in demand with voltage
    storage: float | None  # of what batteries give, less what they take. It and the next four come only if they apply
    export: float | None  # what export earns less than the price
    fuel: float
    replacement: float
    credit: float  # on the investment
    payback_years: float | None  # None if the plan never pays back
    discounted_payback_years: float | None


class Alternative(TypedDict):
    """The cheapest answer of one kind, or else the one that comes nearest to the limits."""

    kind: str  # "wires only", "no wires" or "mixed"
    passes: bool
    cost: float  # present
    plan: list[Plant]
    upgrades: list[str]
    remaining: str  # what it still breaks, in sentences


class LeastCost(TypedDict):
    cost: float | None  # of the result's own plan and upgrades; None if nothing passes
    first_failing_year: int | None  # with nothing built, from 1
    alternatives: list[Alternative]


class CheckCase(TypedDict):
    """What check.dss should give in plain OpenDSS."""

    loss_kw: float
    source_kw: float


class WorstCase(CheckCase):
    """The state that is furthest past a limit, or nearest to one, and what worst.dss should give."""

    state: str
    year: NotRequired[int]  # with the hour of that year, in an hourly study
    hour: NotRequired[int]
    finding: Finding | None  # the limit that singles it out
    vmin_pu: float
    vmax_pu: float
    max_loading: float


class SeriesRead(TypedDict):
    """How a table of hours was read."""

    key: str  # that names the file
    file: str
    column: str
    unit: str
    clock: str
    mean: float | None  # in that unit
    peak: float | None
    peak_hour: str
    text: str  # all of that as a sentence


# The parts of the answer to a request to connect.


class ScreenResult(TypedDict):
    screen: str  # such as "voltage_change"
    result: str  # "pass", "fail", "review" or "not assessed"
    value: float | None  # in the screen's unit: pu, kW, or a share
    limit: float | None
    place: str  # a node, bus or element
    text: str  # what was found, or what is needed, as a sentence
    rests_on_default: NotRequired[bool]  # of OpenDSS's, where the model gives no rating or no level of its source


class RemedyTried(TypedDict):
    remedy: str  # a built-in one, an upgrade's name, or two of those joined by " + "
    passes: bool
    kw: float  # the plan's nameplate with it
    energy_lost_mwh: float  # a year, against the plan as it was asked for
    cost: float  # the investment in its upgrades and its battery
    energy_lost_value: float | None  # the present value of that energy, if the study has a price
    change: str  # what it is, in words
    keys: dict[str, dict[str, object]]  # that give it, by resource
    plan: list[Plant]
    upgrades: list[str]
    text: str  # why it does not pass; empty if it does


# The parts of a comparison. Each error is the other tool's value less OpenDSS's.


class VoltageGap(TypedDict):
    bus: str
    phase: str  # such as "A" or "AB"
    opendss_pu: float
    other_pu: float
    error_pu: float


class SideCheck(TypedDict):
    """Something that is compared beside the verdict."""

    agrees: bool
    text: str  # the finding, as a sentence


class AngleGaps(SideCheck):
    matched: int
    max_error_deg: float
    offset_deg: float  # the shift that all have in common
    max_beyond_offset_deg: float  # the largest gap once that is taken out
    worst_bus: str
    worst_phase: str


class FlowGaps(SideCheck):
    """A quantity's two keys are there if the table gave it. Each `worst` is an element and its phase."""

    matched: int
    unmatched: list[str]  # rows that matched no branch
    max_error_amps: NotRequired[float]
    worst_amps: NotRequired[str]
    max_error_kw: NotRequired[float]
    worst_kw: NotRequired[str]
    max_error_kvar: NotRequired[float]
    worst_kvar: NotRequired[str]


class LossGap(SideCheck):
    opendss_kw: float
    other_kw: float
    error_kw: float


class VoltageGaps(TypedDict):
    """The verdict on voltage magnitudes. The errors and the worst place are None if nothing matched."""

    passed: bool  # something matched, and all of it is within the tolerance
    matched: int
    over_tolerance: int
    max_error_pu: float | None
    mean_error_pu: float | None
    rms_error_pu: float | None
    worst_bus: str | None
    worst_phase: str | None
    unmatched: list[str]  # only in the table
    unmatched_model: list[str]  # only in the model
    tolerance_pu: float
    worst: list[VoltageGap]  # the largest gaps, largest first


class Injection(TypedDict):
    bus: str
    kw: float
    kvar: float  # supplied


# The summary of each job.


class Summary(TypedDict):
    """What every result has."""

    format: int  # the version of this form
    job: str  # "run", "evaluate", "simulate", "connect", "hosting", "compare" or a table's job
    answer: str  # the result in a sentence or two
    warnings: list[str]  # what could mislead, each with its remedy


class FeederSummary(Summary):
    """What every result on one feeder has."""

    feeder: Feeder
    inputs: dict[str, str]  # each input file's SHA-256, by its full path
    versions: dict[str, str]  # of dgsim, the engine, Python and the libraries


class StudySummary(FeederSummary):
    """What every result of one study has."""

    study: StudyEcho
    base: Figures  # with no plan
    resources: list[ResourceYield]  # in the study's order
    readings: NotRequired[list[SeriesRead]]


class PlanSummary(StudySummary):
    """From run, evaluate and simulate. A trial of a user's objective has no study, inputs, versions or check."""

    headline: NotRequired[str]  # the answer's first sentence, with the verdict
    plan: list[Plant]
    upgrades: NotRequired[list[str]]  # the names of those that were built with it
    with_plan: PlanFigures
    states: PlanStates
    limits: Findings
    check: CheckCase | None  # None if that case has no solution
    worst: NotRequired[WorstCase | None]  # None if that state has no solution
    needs_control: NotRequired[bool]  # it passes only because a controller or the dispatcher runs it
    economics: NotRequired[Economics]  # if the study has [economics]
    search: NotRequired[Search]  # from run
    least_cost: NotRequired[LeastCost]  # from run, with objective = "cost"
    runners_up: NotRequired[list[RunnerUp]]  # from run: the best plans at other sites
    incomplete: NotRequired[bool]  # a controller stopped the simulation early


class ConnectionSummary(PlanSummary):
    """From connect. All that a plan's result has is of the plan as it was asked for."""

    passed: bool  # no screen fails
    screens: list[ScreenResult]
    remedies: list[RemedyTried]  # none unless a screen fails
    pairs_tried: int  # of remedies; only those that pass are listed


class HostingSummary(StudySummary):
    """From hosting. The capacities are in its table."""

    also: NotRequired[list[str]]  # "by_criterion" and "by_hour", if they were asked for
    states: HostingStates
    search: Effort


class ComparisonSummary(FeederSummary, VoltageGaps):
    """From compare."""

    angles: AngleGaps | None  # each of these three is None if the other tool's was not given
    flows: FlowGaps | None
    loss: LossGap | None
    causes: list[str]  # the likely causes of the gaps
    read_as: str  # how the table was understood
    model: str  # as it was named
    results: str  # the other tool's table
    commands: list[str]  # run after loading
    load: float  # the multiplier of the model's loads
    generation: list[Injection]  # the plan, at rated output


class TableSummary(Summary):
    """From scenarios, sites, front and batch. The figures are in its table."""

    succeeded: bool  # some study has a feasible plan; in a batch, every model gave an answer where it was asked for
    study: StudyEcho
    inputs: NotRequired[dict[str, str]]  # as for one feeder; a batch has neither
    versions: NotRequired[dict[str, str]]
    best_sites: NotRequired[int | None]  # from sites: the number that pays best
    knee: NotRequired[int | None]  # from front: the row, from 1, past which more money buys little
    base_loss_mwh: NotRequired[float]  # from front


class ModelCheck(Feeder):
    """From check. The figures are those of the model as written, and None if it has no solution."""

    model: str  # the master file
    load_kvar: float
    frequency_hz: float
    levels_kv: list[float]  # line to line, highest first
    elements: dict[str, int]  # the count of each class
    candidates: int  # the buses that a study tries by default
    suits_a_year: bool  # it solves at light load too, with no voltage set only for the peak
    loss_kw: float | None
    source_kw: float | None
    vmin_pu: float | None
    vmax_pu: float | None
    max_loading: float | None  # a share of the normal rating
    warnings: list[str]


class WeatherCheck(TypedDict):
    """From weather. What the file does not hold is None."""

    file: str
    format: str  # as it was recognised
    hours: int
    latitude: float | None  # degrees north
    longitude: float | None  # degrees east
    utc_offset: float | None  # of local time, in hours
    mean_ghi_w_m2: float | None  # global horizontal irradiance
    fitted_mean_ghi_w_m2: float | None  # the same, over the fitted states
    mean_wind_m_s: float | None
    wind_height_m: float  # at which the wind was measured
    capacity_factors: dict[str, float]  # of generic equipment: "pv", "pv_tilted" and "wind"
    warnings: list[str]


# For tables of labels, so that a misspelt key is caught there too.
FigureKey = Literal[
    "loss_mwh",
    "vmin_pu",
    "vmax_pu",
    "max_loading",
    "source_mwh",
    "generation_mwh",
    "curtailed_mwh",
    "discharged_mwh",
    "storage_loss_mwh",
    "energy_share",
    "violation_hours",
    "reverse_hours",
    "tap_operations",
    "capacitor_operations",
]
IndexKey = Literal["ilp", "ilq", "ivd", "aimo"]
MoneyKey = Literal[
    "energy", "curtailment", "loss", "demand", "storage", "export", "investment", "credit", "om", "fuel", "replacement"
]

S_co = TypeVar("S_co", bound=Summary, covariant=True)


class Reportable(Protocol[S_co]):
    """All that a report needs of a result."""

    @property
    def summary(self) -> S_co: ...

    @property
    def tables(self) -> "Mapping[str, pd.DataFrame]": ...
