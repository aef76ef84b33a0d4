"""A comparison in words: its answer, how the table was read, and what it leaves out."""

from __future__ import annotations

import re

from dgsim.comparison.matching import Matching
from dgsim.engine.snapshot import Snapshot
from dgsim.engine.survey import some
from dgsim.inputs.dss.script import STUDY_COMMANDS
from dgsim.schema import VoltageGaps
from dgsim.words import counted, listed


def without_study(message: str) -> str:
    """The engine's remedies name a study's key, and a comparison has no study."""
    message = re.sub(rf'{re.escape(STUDY_COMMANDS)} = \[(".*?")\]', r"--command \1", message)
    return message.replace(f"{STUDY_COMMANDS}, command", "--command number").replace(STUDY_COMMANDS, "--command")


def load_band(solved: Snapshot) -> list[str]:
    """Name the loads that OpenDSS solved as impedances, as a likely cause."""
    if not solved.out_of_band:
        return []
    return [
        f"OpenDSS treats a load outside its vminpu to vmaxpu as an impedance, which other tools may not: "
        f'{some([name for name, _ in solved.out_of_band])}. To rule that out, add --command "BatchEdit '
        'Load..* vminpu=0.6 vmaxpu=1.4".'
    ]


def gaps_in_cover(found: Matching) -> list[str]:
    """Warn of what the verdict does not cover."""
    warnings = []
    if found.dead_in_table:
        warnings.append(
            f"The table has a blank or zero where the model is energised: {some(found.dead_in_table)}. These "
            "were not compared. Check the switches and phasing in both tools."
        )
    if found.dead_in_model:
        warnings.append(
            f"The table has a voltage where the model is dead: {some(found.dead_in_model)}. These were not "
            "compared. Check the switches in both tools."
        )
    if 0 < len(found.pairs) < len(found.unmatched):
        warnings.append(
            f"Most of the table matched nothing ({some(found.unmatched)}), so the verdict covers little of "
            "it. Pair the names under [buses] in a file given with --mapping."
        )
    return warnings


def read_as(layout: str, found: Matching) -> str:
    """Say how the table was understood."""
    kinds = {len(pair.nodes) for pair in found.pairs}
    bases = " and ".join(name for n, name in ((1, "line-to-neutral"), (2, "line-to-line")) if n in kinds)
    detail = f"; in {found.units}" + f", {bases}" * (not found.whole_bus) if found.pairs else ""
    return f"Read as {layout}{detail}."


def answer(figures: VoltageGaps, found: Matching, differing: list[str]) -> str:
    """Give the verdict. `differing` names what else disagrees, such as "angles"."""
    if not found.pairs:
        return "Failed: none of the table's voltages matched an energised bus and phase of the model."
    count, limit = f"{figures['matched']:,}", f"{figures['tolerance_pu']:g} pu"
    verdict = (
        f"Passed: all {count} matched voltages are within {limit}"
        if figures["passed"]
        else f"Failed: {figures['over_tolerance']:,} of {count} matched voltages differ by more than {limit}"
    )
    largest = f"{figures['max_error_pu']:.5f} pu at bus {figures['worst_bus']}, phase {figures['worst_phase']}"
    rest = []
    alone = {"table": found.unmatched, "model": found.unmatched_model}
    if parts := [f"{counted(len(each), 'voltage')} of the {side}" for side, each in alone.items() if each]:
        rest.append(f"{listed(parts)} matched nothing")
    if dead := len(found.dead_in_table) + len(found.dead_in_model):
        rest.append(f"{dead:,} are energised in one tool only")
    if differing:
        rest.append(f"the tools differ in {' and '.join(differing)}, which the verdict does not cover")
    more = "; ".join(rest)
    return f"{verdict}, and the largest gap is {largest}." + f" {more[:1].upper()}{more[1:]}." * bool(more)
