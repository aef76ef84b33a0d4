"""The page of run, evaluate and simulate."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import pandas as pd

from dgsim.report import basis, canvas, charts, labels, limits_page, maps, storage_day, voltages
from dgsim.report.blocks import (
    MISSING,
    Block,
    Notice,
    Page,
    Picture,
    Table,
    Tile,
    number,
)
from dgsim.report.layout import Layout, lay_out
from dgsim.schema import Closest, PlanSummary, Plant, Reportable, UpgradeEcho
from dgsim.words import counted, kw_words, plan_words, sentence, size_words, upgraded_words

_TITLES = {"run": "Generation plan", "evaluate": "Evaluation of a plan", "simulate": "Hourly simulation"}
_MOST_SITES_IN_WORDS = 8


def page(result: Reportable[PlanSummary]) -> Page:
    """Describe a plan's result."""
    summary, tables = result.summary, result.tables
    layout = lay_out(tables["buses"])
    search, sites = summary.get("search"), summary["study"]["search"].get("sites")
    effort = basis.effort_words(search, search["objective"], sites) if search else ""
    sections = {
        "The ways to keep the limits": _alternatives(summary),
        "The closest plan" if _closest(summary) else "The plan": [
            *_plan(summary, tables, layout),
            *_upgrade_table(summary),
            *_contributions(summary),
        ],
        "What was tried": _remedies(summary),
        "Limits": limits_page.section(summary, tables, layout),
        "Effect on the feeder" if _built(summary) else "The feeder as it stands": _effect(summary),
        "Voltage": _voltage(summary, tables, layout),
        "Loss": _loss(summary, tables["states"]),
        "Runner-up plans": _runners_up(summary),
        "The battery's deciding day": storage_day.section(summary, tables),
        "Hour by hour": _hourly(summary, tables),
        "Economics": _economics(summary, tables),
        "Warnings": basis.warnings(summary),
        "Assumptions": basis.assumptions(summary, {}, effort),
        "Inputs and versions": basis.provenance(summary),
    }
    good, feeder = summary["with_plan"]["feasible"], summary["feeder"]["name"]
    title = "Least-cost plan" if "least_cost" in summary else _TITLES[summary["job"]]
    return Page(title, sections, good, list(_tiles(summary)), list(_notices(summary)), feeder)


def _alternatives(summary: PlanSummary) -> list[Block]:
    if "least_cost" not in summary or not summary["least_cost"]["first_failing_year"]:
        return []
    kinds = summary["least_cost"]["alternatives"]
    rows = [
        [
            each["kind"].capitalize(),
            "Yes" if each["passes"] else "No",
            number(each["cost"]),
            sentence(upgraded_words(each["plan"], each["upgrades"])) + f" {each['remaining']}".rstrip(),
        ]
        for each in kinds
    ]
    note = "Cost is the present value of investment, upkeep, fuel and replacement. Energy earns nothing here."
    if len(kinds) == 2:
        note += " No mix of upgrades and plants was found in which each does part of the work."
    return [Table("", ("Kind", "Keeps the limits", "Present cost", "What is built"), "bbrl", rows, note)]


def _built(summary: PlanSummary) -> bool:
    return bool(summary["plan"] or summary.get("upgrades"))


def _closest(summary: PlanSummary) -> Closest | None:
    return summary["search"].get("closest") if "search" in summary else None


def _sites(plan: Sequence[Plant]) -> str:
    return counted(len({plant["bus"].partition(".")[0] for plant in plan}), "bus", "buses")


def _tiles(summary: PlanSummary) -> Iterator[Tile]:
    plan, before, after = summary["plan"], summary["base"], summary["with_plan"]
    if summary.get("incomplete"):
        return
    total = f"{kw_words(sum(plant['kw'] for plant in plan))} kW"
    style = labels.FIGURES["loss_mwh"].style_for(before["loss_mwh"], after["loss_mwh"])
    stored, built = sum(plant.get("kwh", 0) for plant in plan), _built(summary)
    label = (
        "New generation" if not stored else "New storage" if all("kwh" in p for p in plan) else "Generation and storage"
    )
    where = f"at {_sites(plan)}" + f", with {kw_words(stored)} kWh" * bool(stored)
    yield Tile(label, total, where) if plan else Tile(label, "None")
    yield Tile(
        "Loss a year" + ", estimated" * summary["states"]["estimate"],
        number(after["loss_mwh"], style, "MWh"),
        f"was {number(before['loss_mwh'], style, 'MWh')}" if built else "",
    )
    now, was = (f"{number(f['vmin_pu'], '.3f')} to {number(f['vmax_pu'], '.3f')}" for f in (after, before))
    yield Tile("Voltage, pu", now, f"was {was}" if built else "")
    if (cheapest := summary.get("least_cost")) and cheapest["cost"]:
        yield Tile("Present cost", number(cheapest["cost"]), f"over {counted(summary['states']['years'], 'year')}")
    elif plan and (money := summary.get("economics", {})).get("npv") is not None:
        years = counted(summary["states"]["years"], "year")
        yield Tile(labels.NPV, number(money["npv"]), f"over {years}")
    else:
        now, was = (number(f["max_loading"], ".0%") for f in (after, before))
        yield Tile("Highest loading", now, f"was {was}" if built else "")


def _notices(summary: PlanSummary) -> Iterator[Notice]:
    states, search = summary["states"], summary.get("search")
    if summary.get("incomplete"):
        yield Notice(
            "The simulation stopped early.",
            f"It solved {states['solved']:,} of {states['total']:,} hours. The figures with the plan cover "
            "only those, and cannot be compared with the year without it.",
        )
    elif states["estimate"]:
        yield Notice(
            "Loss is an estimate.",
            f"It comes from {states['solved']:,} operating states that stand for all "
            f"{states['total']:,}, and the limits were checked in those states only.",
        )
    elif states["solved"] < states["total"]:
        unsolved = f"{states['total'] - states['solved']:,} of {states['total']:,}"
        yield Notice("Some states have no solution.", f"OpenDSS could not solve {unsolved} operating states.")
    if search and not search["complete"]:
        text = f"A better plan may exist: {search['left_out']}."
        if search["gap"] is not None:
            text += f" But {labels.gap_words(number(search['gap'], '.1%'))}."
        yield Notice("The search was incomplete.", text)
    if summary.get("needs_control"):
        yield Notice(
            "The pass depends on a controller.",
            "With every plant giving all that it can, the plan breaks a limit. The control must be a condition of it.",
        )
    if any("kwh" in plant for plant in summary["plan"]) and summary["job"] != "simulate":
        yield Notice(
            "Storage is dispatched with perfect foresight.",
            "It knows every hour's load, weather and price, and the feeder's limits. A real control does less well.",
        )
    if summary["limits"]["allowance_used"] and summary["with_plan"]["feasible"]:
        yield Notice(
            "The allowance for tap steps was used.",
            "In places the plan goes past both a limit and the feeder's own worst value, by no more than "
            f"{summary['study']['limits']['allowance_pu']:g} pu of voltage or 2% of loading. See Limits.",
        )
    if summary["plan"] and summary["with_plan"]["feasible"] and limits_page.already_outside(summary):
        yield Notice(
            "The feeder is already outside its limits.",
            "The plan does not cure all of that. It passes because, state by state, it makes nothing worse.",
        )


def _plan(summary: PlanSummary, tables: Mapping[str, pd.DataFrame], layout: Layout) -> list[Block]:
    closest = _closest(summary)
    plan = closest["plan"] if closest else summary["plan"]
    caption = "Each disc is a site, and its area shows the nameplate kW." if plan else "No plant is built."
    blocks: list[Block] = ["This plan breaks a limit, and is shown only as a guide."] if closest and plan else []
    draw = partial(maps.plan_map, layout, plan, summary["resources"], limits_page.marks(tables, layout))
    blocks.append(Picture("map", draw, f"{caption} {layout.note}"))
    if not plan:
        return blocks
    if any("level_kw" in plant for plant in plan):
        head = ["Bus", "Resource", "Nameplate, kW", "Output at each load level, kW"]
        rows = [
            [p["bus"], p["resource"], _kw(p["kw"]), " / ".join(map(_kw, p.get("level_kw", ()))) or MISSING]
            for p in plan
        ]
        return [*blocks, Table("", head, "llrr", rows)]
    if any("kwh" in plant for plant in plan):
        rows = [[p["bus"], p["resource"], _kw(p["kw"]), _kw(p.get("kwh", math.nan))] for p in plan]
        return [*blocks, Table("", ["Bus", "Resource", "Nameplate, kW", "Stores, kWh"], "llrr", rows)]
    built = [r["name"] for r in summary["resources"] if any(p["resource"] == r["name"] for p in plan)]
    if len(built) > 6:
        rows = [[plant["bus"], plant["resource"], _kw(plant["kw"])] for plant in plan]
        return [*blocks, Table("", ["Bus", "Resource", "Nameplate, kW"], "llr", rows)]
    sizes = pd.DataFrame(plan).pivot_table("kw", "bus", "resource", "sum", sort=False)[built]
    sizes.columns = pd.Index([f"{name}, kW" for name in built])
    if len(built) > 1:
        sizes.insert(len(built), "Total kW", sizes.sum(axis=1))
    rows = [[str(bus), *map(_kw, kws)] for bus, *kws in sizes.itertuples()]
    rows += [["All sites", *map(_kw, sizes.sum())]] * (len(rows) > 1)
    head = ["Bus", *sizes.columns]
    # A long, narrow table is set in columns, so that it does not push the findings off the page.
    across = max(min(8 // len(head), math.ceil(len(rows) / 12)), 1)
    down = math.ceil(len(rows) / across)
    rows += [[""] * len(head)] * (down * across - len(rows))
    rows = [[cell for row in rows[first::down] for cell in row] for first in range(down)]
    align = "l" + "d".join(["r" * sizes.shape[1]] * across)
    return [*blocks, Table("", head * across, align, rows)]


def _upgrades(summary: PlanSummary) -> list[UpgradeEcho]:
    return [each for each in summary["study"].get("upgrade", ()) if each["name"] in summary.get("upgrades", ())]


def _upgrade_table(summary: PlanSummary) -> list[Block]:
    rows = [[each["name"], number(each["cost"])] for each in _upgrades(summary)]
    return [Table("", ("Upgrade", "Cost"), "lr", rows)] if rows else []


def _contributions(summary: PlanSummary) -> list[Block]:
    search = summary.get("search")
    if not search or "least_cost" in summary or not (plants := search.get("contributions")):
        return []
    rows = [[plant["bus"], plant["resource"], _kw(plant["kw"]), labels.gain_words(plant)] for plant in plants]
    note = "Each figure is for the plan without that one plant, and the others unchanged."
    if dropped := search.get("dropped"):
        note += f" Left out, as the gain was only noise: {plan_words(dropped)}."
    head = ("Bus", "Resource", "kW", labels.gain_heading(search))
    return [Table("What each plant earns", head, "llrr", rows, note, folded=len(rows) > 2 * _MOST_SITES_IN_WORDS)]


def _remedies(summary: PlanSummary) -> list[Block]:
    tried = summary["search"].get("remedies", []) if "search" in summary else []
    rows = [
        [each["change"], plan_words(each["plan"]) if each["plan"] else "None", number(each["loss_mwh"], ",.1f")]
        for each in tried
    ]
    return (
        [Table("", ("The study, but with", "Best plan that passes", "Loss, MWh a year"), "llr", rows)] if rows else []
    )


def _kw(kw: float) -> str:
    return number(kw, ",.1f").removesuffix(".0")


def _size(plant: Plant) -> str:
    return size_words(plant) if "kwh" in plant else f"{_kw(plant['kw'])} kW"


def _effect(summary: PlanSummary) -> list[Block]:
    before, after = summary["base"], summary["with_plan"]
    shown = {
        key: (
            label.text + " (estimate)" * (key == "loss_mwh" and summary["states"]["estimate"]),
            label.style_for(before.get(key), after.get(key)),
        )
        for key, label in labels.FIGURES.items()
        if key == "loss_mwh" or any(abs(case.get(key) or 0) > 1e-9 for case in (before, after))
    }
    if not _built(summary):
        rows = [[label, number(before.get(key), style)] for key, (label, style) in shown.items()]
        return [Table("", ("", "No new generation"), "lr", rows)]
    whole = not summary.get("incomplete")
    rows = []
    for key, (label, style) in shown.items():
        was, now = before.get(key), after.get(key) if summary["states"]["solved"] else None
        change = now - was if whole and was is not None and now is not None else None
        rows.append([label, number(was, style), number(now, style), number(change, f"+{style}")])
    if whole and labels.objective(summary["study"]["search"]["objective"]).has_indices:
        rows += [
            [f"{label} index ({key.upper()})", "1.0000", number(after[key], ".4f"), MISSING]
            for key, label in labels.INDICES.items()
        ]
    head = ("", "Without the plan", "With the plan" if whole else "With it, until the stop", "Change")
    return [Table("", head, "lrrr", rows)]


def _voltage(summary: PlanSummary, tables: Mapping[str, pd.DataFrame], layout: Layout) -> list[Block]:
    table, limits, planned = tables["voltages"], summary["study"]["limits"], _built(summary)
    series = {"base_pu": ("Without the plan" if planned else "No new generation", canvas.BEFORE)}
    series |= {"vm_pu": ("With the plan", canvas.AFTER)} if planned else {}
    solved = {column: entry for column, entry in series.items() if table[column].notna().any()}
    blocks: list[Block] = []
    if solved:
        caption = "Voltage at peak load" + ", with every plant at its rated output" * ("vm_pu" in solved) + "."
        if "vm_pu" in solved and (table["vm_pu"] > table["highest_pu"] + 1e-3).any():
            caption += " No solved state has voltages this high, and the limits apply to the states."
        blocks.append(Picture("voltage", partial(voltages.profile, layout, table, solved, limits), caption))
    if len(solved) < len(series):
        blocks.append("OpenDSS found no solution at peak load" + " with the plan." * bool(solved or planned))
    if summary["states"]["solved"] > 1 and table["lowest_pu"].notna().any():
        caption = "The lowest and highest voltage that each bus sees, on any phase and in any solved state."
        caption += " Loose dots are low-voltage buses." * bool(layout.secondary.any())
        blocks.append(Picture("voltage_range", partial(voltages.ranges, layout, table, limits, planned), caption))
    return blocks


def _loss(summary: PlanSummary, states: pd.DataFrame) -> list[Block]:
    planned = _built(summary)
    if summary["states"]["estimate"]:
        return [
            "Loss is not broken down by season and hour, because the reduced set of states stands only "
            'for the year as a whole. Set states.final = "all" to see it.'
        ]
    if "hour" in states and states["hour"].nunique() > 1:
        caption = "Mean loss in each hour of the day" + ", by season" * ("season" in states) + "."
        return [Picture("loss", partial(charts.loss_by_hour, states, planned), caption)]
    if states["load"].nunique() > 1:
        caption = "The year's loss by load. This study's states have no season or hour."
        return [Picture("loss", partial(charts.loss_by_load, states, planned), caption)]
    return []


def _in_words(plan: Sequence[Plant], winner: Sequence[Plant]) -> str:
    """Say what a plan builds, a bus to a line; for a long plan, only where it differs from the winner."""
    sizes = {(plant["bus"], plant["resource"]): _size(plant) for plant in plan}
    lead = []
    if len({bus for bus, _ in sizes}) > _MOST_SITES_IN_WORDS:
        best = {(plant["bus"], plant["resource"]): _size(plant) for plant in winner}
        sizes = {key: sizes.get(key, "0 kW") for key in best | sizes if sizes.get(key) != best.get(key)}
        lead = ["As the plan, but for:"]
    sites = defaultdict(list)
    for (bus, resource), size in sizes.items():
        sites[bus].append(f"{size} {resource}")
    lines = [f"Bus {bus}: {', '.join(plants)}" for bus, plants in sites.items()]
    if len(lines) > _MOST_SITES_IN_WORDS:
        lines[_MOST_SITES_IN_WORDS - 1 :] = [f"and {len(lines) - _MOST_SITES_IN_WORDS + 1:,} more buses"]
    return "\n".join(lead + lines) or "No new generation"


def _runners_up(summary: PlanSummary) -> list[Block]:
    if not summary.get("runners_up"):
        return []
    behind = labels.objective(summary["search"]["objective"]).behind
    capex = {
        each["name"]: (each["capex_per_kw"], each.get("capex_per_kwh", 0)) for each in summary["study"]["resource"]
    }
    priced, upgrades = any(map(any, capex.values())), _upgrades(summary)
    rows = []
    for rank, other in enumerate(summary["runners_up"], 2):
        plan = other["plan"]
        row = [str(rank), _in_words(plan, summary["plan"]), kw_words(sum(plant["kw"] for plant in plan))]
        plants = sum(capex[p["resource"]][0] * p["kw"] + capex[p["resource"]][1] * p.get("kwh", 0) for p in plan)
        row += [number(plants + sum(upgrade["cost"] for upgrade in upgrades))] * priced
        row += [number(other["behind"], behind.style)] if behind else []
        rows.append([*row, number(other["loss_mwh_more"], "+,.2f")])
    head = [
        "Rank",
        "Plan",
        "Total kW",
        *["Investment"] * priced,
        *([behind.text] if behind else []),
        "More loss, MWh a year",
    ]
    note = (
        "What each gives up against the best plan. These were solved in OpenDSS on the states that guided "
        "the search; evaluate one to check its limits in every state."
    ) + " Each has the same upgrades as the best plan." * bool(upgrades)
    return [Table("", head, "llrrrr", rows, note)]


def _hourly(summary: PlanSummary, tables: Mapping[str, pd.DataFrame]) -> list[Block]:
    if "dispatch" not in tables or not len(tables["states"]):
        return []
    dispatch, blocks = tables["dispatch"], list[Block]()
    # Plants that are switched come first, as only a few fit.
    plants = sorted(
        (p for p in summary["plan"] if "kwh" not in p), key=lambda p: (dispatch[p["element"]].nunique() == 1, -p["kw"])
    )
    if plants and dispatch[plants[0]["element"]].nunique() == 1:
        units = sum(int(dispatch[plant["element"]].iloc[0]) for plant in plants)
        blocks.append(f"The schedule never changes: {counted(units, 'unit')} running in every hour.")
    elif plants:
        caption = "The units running in each hour."
        most = charts.MOST_SCHEDULE_ROWS if len(dispatch) <= 24 else charts.MOST_SCHEDULE_PANELS
        if len(plants) > most:
            caption += f" Of {len(plants):,} plants, {most} are shown; dispatch.csv has them all."
        blocks.append(Picture("schedule", partial(charts.schedule, dispatch, plants), caption))
    draw = partial(charts.voltage_in_time, tables["states"], summary["study"]["limits"])
    caption = "The range of voltage across the feeder" + " with the plan" * _built(summary)
    caption += ", over all years." if summary["states"]["years"] > 1 else "."
    return [*blocks, Picture("voltage_time", draw, caption)]


def _economics(summary: PlanSummary, tables: Mapping[str, pd.DataFrame]) -> list[Block]:
    money = summary.get("economics")
    if not money or not _built(summary):
        return []
    parts = [(part.text, part.sign * (money.get(key) or 0)) for key, part in labels.MONEY.items()]
    rows = [[label, number(value)] for label, value in parts if round(value)]
    years = counted(summary["states"]["years"], "year")
    note = "The study gives no price of energy, so there is no net present value."
    if money["npv"] is not None:
        rows.append([labels.NPV, number(money["npv"])])
        simple, discounted = (
            f"not within {years}" if payback is None else f"{payback:.1f} years"
            for payback in (money["payback_years"], money["discounted_payback_years"])
        )
        note = f"Payback: {simple}. Discounted payback: {discounted}."
    blocks: list[Block] = [Table("", ("", f"Present value over {years}"), "lr", rows, note) if rows else note]
    if "cash_flow" in tables:
        caption = "The money of each year. The line ends at the net present value."
        blocks.append(Picture("cash_flow", partial(charts.cash_flow, tables["cash_flow"]), caption))
    return blocks
