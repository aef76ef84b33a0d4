"""Lines laid along a grid of streets, so that none cross."""

from __future__ import annotations

import itertools
import random
from dataclasses import dataclass

from radial import pick

Cell = tuple[int, int]
STEPS = {"N": (0, 1), "E": (1, 0), "S": (0, -1), "W": (-1, 0)}
SUBSTATION = (0, 0)
REACH = 50  # blocks from the substation that the street grid covers


@dataclass(frozen=True)
class Site:
    """A street corner that the network reaches."""

    parent: Cell
    linecode: str
    kva: float = 0.0


def streets(rng: random.Random, block_m: int) -> dict[int, int]:
    """Return each street's distance from the substation in metres, by its number. Blocks differ in size."""
    metres = [0, *itertools.accumulate(block_m + pick(rng, range(-40, 41, 5)) for _ in range(2 * REACH))]
    return {i - REACH: m - metres[REACH] for i, m in enumerate(metres)}


def walk(rng: random.Random, sites: dict[Cell, Site], start: Cell, step: Cell, spans: int) -> list[Cell]:
    """Follow a street for up to `spans` blocks, turning at most once and keeping a block from other lines."""
    cells: list[Cell] = []
    here, turned = start, False
    while len(cells) < spans:
        headings = [step]
        if len(cells) >= 2 and not turned:
            side = pick(rng, (1, -1))
            headings += [(side * step[1], side * step[0]), (-side * step[1], -side * step[0])]
        clear = [(dx, dy) for dx, dy in headings if _is_clear(sites, (here[0] + dx, here[1] + dy), here)]
        if not clear:
            break
        turned, step = turned or clear[0] != step, clear[0]
        here = (here[0] + step[0], here[1] + step[1])
        cells.append(here)
    return cells


def _is_clear(sites: dict[Cell, Site], cell: Cell, parent: Cell) -> bool:
    around = [cell, *((cell[0] + dx, cell[1] + dy) for dx, dy in STEPS.values())]
    return all(other == parent or other not in sites for other in around)


def outward(sites: dict[Cell, Site], start: Cell) -> list[Cell]:
    """List cells depth first, side lines before the line that they leave, so numbers rise along a trunk."""
    children = [cell for cell, site in sites.items() if site.parent == start]
    if start != SUBSTATION:
        children.reverse()
    return [start, *(cell for child in children for cell in outward(sites, child))]
