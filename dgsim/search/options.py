"""Every tuning number of the search, with its reason. None of them is a study key.

*Effort* is counted in units of about a microsecond, from the sizes of things and never from the clock, so that a
study gives the same plan on any machine. A *share of the loss* is of the base case's loss, in the objective's units.

Beside each heuristic stands, in brackets, a study of `studies/benchmarks/study_set.py` that needs it. One that buys no
study 0.1 % of its objective or a tenth of its time does not belong here; `studies/benchmarks/ablation.py` measures it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class BySteps(Generic[T]):
    """A setting that differs where regulators or switched capacitors move the voltage in steps."""

    smooth: T
    stepped: T

    def on(self, steps: bool) -> T:
        """Return the one for a feeder."""
        return self.stepped if steps else self.smooth


@dataclass(frozen=True)
class Options:
    """The defaults are the search as released. Tests and benchmarks change them with `dataclasses.replace`."""

    # Effort
    budget: int = 20_000_000  # for plans that are solved only in case the surrogate is wrong: about 20 s
    plan_overhead: int = 1500  # what trying a plan costs beyond its power flows
    expensive_plans: int = 100  # a feeder is expensive if the budget buys fewer trials than this (ieee8500-pv)

    # Sizes
    most_peak_loads: float = 20  # stands in for no cap on a size; no real feeder's limit lies beyond it
    likely_peak_loads: float = 3  # where sizes must be sampled or tabulated, an uncapped one stops here
    at_the_edge: float = 0.95  # of that stand-in: a size this large was stopped by nothing else

    # The active set
    states_added: int = 8  # after a failed sweep, the most that join for each cause; more would slow every trial
    inside_pu: float = 3e-6  # the surrogate aims this far inside a bound, as sizes are then rounded
    tighten_by: float = 1.2  # times a failed plan's excess, where one state does not tell all (year-2)
    tighten_more_pu: float = 3e-4  # more for each further failure, so that the search cannot creep for ever
    reassign_reverse_hours: int = 3  # after this many failed sweeps their states are no longer chosen anew
    reverse_pu: float = 0.1  # a reverse flow of the whole load ranks like this breach of voltage
    cap_breach_pu: float = 0.1  # and so does a cap that is broken by its whole size
    in_order_plans: int = 100  # plans follow the whole tour if the budget buys this many trials (generated-7)

    # The verifier
    failed_sweeps: int = 8  # before the best plan is simply scaled down
    last_trims: tuple[float, ...] = (1, 0.95, 0.85, 0.7, 0.5, 0.25, 0)  # these end at no plan, so they end
    last_raises: tuple[float, ...] = (1, 1.02, 1.05, 1.1, 1.25, 1.5, 2)  # likewise, for a plan that must cure a limit
    equal_plans: int = 3  # smaller plans of the same value that are solved in every state
    equal_share: float = 1e-6  # of the loss: values this near differ only by the solver's tolerance
    equal_if_stepped: float = 1e-4  # of the plan's loss, where taps add noise of their own
    sliver: float = 2e-3  # of the peak load: a plan this small fits only inside a limit's tolerance
    least_gain: BySteps[float] = BySteps(1e-4, 5e-4)  # of the loss, or of its own energy: what a plant must earn
    tap_noise: float = 0.005  # of the loss: the most that a plant gains by chance, where the controls carry over
    contribution_budget: float = 2.5  # for solving the plan without each plant; past it, the surrogate estimates
    contribution_sweeps: float = 0.1  # past this share of the budget, guide states do that where no control steps
    pruning_rounds: int = 4
    remedy_budget: float = 10  # for searching again under changed keys, when nothing can be built
    remedy_trials: int = 60  # what such a search is taken to cost, beside its sweep
    runners_up: int = 5  # as many as a planner would read
    probed_buses: int = 200  # when nothing is built, the most that are asked what stands in the way
    probe_size: float = 0.01  # of the peak load: the plant that asks

    # The surrogate
    cuts_at_once: int = 3  # the worst breaches become cuts; the rest mostly vanish with them
    separations: int = 40  # rounds of cuts for one set of buses; a current's circle takes several
    repair_by: float = 1.15  # times a rejected plan's excess, so that one repair mostly suffices
    slack_pu: float = 0.008  # the most that a limit which taps hardly move is relaxed, to list plans just outside it
    reverse_slack_pu: float = 0.001  # likewise for reverse flow, which is modelled almost exactly
    unit_moves: int = 200  # the most moves of one unit after rounding (year-0)
    moves_tried: int = 300  # the best by gain are checked against the cuts
    dual_sweeps: int = 8  # of Hildreth's method: more hardly raise a set's lower bound (urban404-six)
    dual_cuts: int = 10  # the newest cuts that it uses, beside those that bind the best set
    dual_least_sets: int = 30  # fewer sets are quicker sized exactly than bounded
    dual_stop_sets: int = 10  # likewise part of the way through
    beam: int = 12  # sets kept at each step; neighbouring buses score alike, so one alone gets stuck (year-0)
    beam_sized: int = 400  # sets sized exactly at each step
    beam_rounds: int = 30  # of new cuts at each step
    beam_swaps: int = 20  # times the beam: the most sets whose buses are swapped
    beam_variables: int = 40  # past this many sizes in a set, buses are pruned from all instead (urban404-many)
    prune_parts: int = 5  # one in this many of the spare buses goes at each step of that
    listing_effort: float = 6e6  # for bounding every set
    branching_effort: float = 3e6  # for listing plans in order
    most_sets_kept: int = 300_000  # that survive their bound; more would only fill the memory

    # The exhaustive method
    rounds: int = 12  # of linearising at the best plan; three mostly settle it
    expensive_rounds: int = 6
    infeasible_rounds: int = 5  # of following the least infeasible plan, while none is feasible
    gain: BySteps[float] = BySteps(2e-6, 5e-4)  # of the loss: a smaller gain is not worth another round
    model_error: BySteps[float] = BySteps(2e-4, 0.025)  # of the loss, at least; two tap steps move it by 2.5 %
    model_errors: float = 2  # times the largest error seen: how much better than its estimate a plan may be
    error_within: float = 0.05  # of the loss: only plans this near the best count towards that error
    shortlist: int = 30  # the most plans solved in a round
    least_solved: int = 3  # however expensive they are
    other_sites: int = 8  # plans at other buses are solved even when they lose, to be shown as runners-up
    ranked_buses: int = 800  # the Hessian is dense, so a larger feeder is ranked a part at a time
    ranked_variables: int = 2100  # the bound over all of them takes time with the cube of this
    small_space: int = 200_000  # plans or sets: few enough to go through every near one
    ahead_share: float = 1e-5  # of the loss: among very many sets, only those this near the winner are listed
    shortfall_trusted: float = 0.5  # on an expensive feeder, a rival is taken to need this much of the last repair
    repairs: int = 4  # cuts through what OpenDSS found, for one rejected plan (generated-7, ieee8500-pv)
    first_halving: float = 0.85  # of its size, when tap steps defeat those; most fail narrowly
    halvings: int = 4  # (ieee8500-pv)
    refitted: int = 4  # rivals that are sized again on surrogates of their own (year-3)
    refit_reach: float = 0.03  # of the loss: how far behind they may be
    refit_rounds: int = 5
    # Plans this far outside the modelled limits are solved too. A regulator that leaves its end stop defeats any
    # margin, hence the last.
    slacks_pu: BySteps[tuple[float, ...]] = BySteps((0.001, 0.003, 0.01), (0.003, 0.008, 0.02, 1.0))
    outside_plans: int = 150  # solved at each slack (seeds 57, 86, 89 and 94 of tests/test_against_brute_force.py)
    pattern_steps: tuple[float, ...] = (0.08, 0.04, 0.02, 0.01, 0.005)  # of the peak load, for sizes off the lattice

    # Switched turbines
    all_days: int = 30  # up to this many, every day guides the search (switched-20-years)
    day_moments: int = 5  # beyond, the degree of the moments that the guide days keep
    day_moments_if_mixed: int = 3  # with several resources, which would otherwise need too many days
    dispatch_trials: int = 10  # power flows in an hour, for the effort
    dispatch_overhead: int = 100  # Python's share of each
    lattice_variables: int = 8  # the most sizes in a plan that can be tabulated
    lattice_cells: int = 5_000_000  # combinations x hours for one set of buses, in memory at once
    lattice_steps: int = 8  # a continuous size is tabulated at this many, and refined afterwards
    lattice_plans: int = 6  # kept from each set
    lattice_risky: float = 0.9  # of its rating: a current is checked in full in hours when a corner passes this
    listing_cells: float = 2.5e9  # for scoring every set
    least_scored: int = 30  # sets, before their bounds are trusted to rule out the rest (switched-20-years)
    switched_reach: float = 4  # times the margin: plans further behind are not kept (switched-any-size)
    rescored: int = 150  # plans carried to the next surrogate
    swap_plans: int = 10  # kept while buses are swapped
    switched_error: BySteps[float] = BySteps(0.01, 0.05)  # of the loss, at least
    switched_errors: float = 1.5  # times the spread of the errors seen (switched-any-size)
    switched_solved: tuple[int, int, int] = (2, 3, 3)  # on the bare feeder's surrogate, the second, and the last
    switched_budget: int = 3_000_000  # buys more than that last count, where days are few
    switched_least_errors: int = 3  # the errors' spread means nothing until more than this many are seen
    switched_pattern_budget: float = 2

    # Batteries, an export price and least cost
    programme_rounds: int = 4  # of making the model anew at the best plan
    programme_refits: int = 2  # sets of buses that are sized again on models of their own, in each round
    programme_slacks_pu: BySteps[tuple[float, ...]] = BySteps((3e-5, 5e-4), (0.003, 0.01))  # as `slacks_pu`
    programmes_kept: int = 20  # in memory, for branching
    sets_effort: int = 10_000_000  # for sizing sets of buses, in a round
    sizing_overhead: int = 12_000  # the effort of sizing one set
    sizing_hour: int = 120  # and more for each hour of each battery
    sizing_nodes: int = 300_000  # over the feeder's nodes: the buses that one model holds
    sizing_buses: int = 10  # no more are added to a plan that keeps the limits
    sizing_gain: float = 5e-4  # of what a plan gains: less is worth no further bus, swap or round
    spread_buses: int = 10  # that are tried first, as far apart as can be
    neighbours: tuple[int, ...] = (1, 2, 3, 5, 8, 13)  # by their rank in nearness: tried around the best of those
    branch_solves: int = 40  # for finding whole sizes at given buses
    branched_sizes: int = 4  # once those are spent, more sizes than this are rounded together
    export_states: int = 300  # that guide a search with an export price
    days_added: int = 2  # after a failed sweep
    storage_overhead: int = 60_000  # the effort of dispatching a plan, beyond its hours
    storage_turns: int = 3  # sweeps that it usually takes
    storage_hour: int = 300  # the programme's share of each hour

    # Brute force
    brute_kept: int = 200  # plans remembered, for the runners-up
    brute_tasks: int = 20  # tasks' worth of plans sent at once, to keep the workers busy
    brute_least_plans: int = 8

    # Optuna
    suggested: int = 5  # of the surrogate's best plans, as first trials
    relinearise_at: tuple[int, ...] = (1, 6, 40)  # trials; early on the best plan moves most
    population: int = 30  # of the genetic sampler, so that the default 300 trials make ten generations

    # Screens and the analytical method
    screened_at_once: int = 500  # buses, as the Hessian is dense
    screen_solved: int = 5  # leaders, as neighbours differ by less than the surrogate's error
    analytical_solved: int = 100  # buses at which its size is tried in OpenDSS
    analytical_range: float = 2  # times that size: how far the search on the paper's factor k goes
    analytical_steps: int = 14  # golden sections, which leave a thousandth of the range
