"""The fast search against every plan solved in OpenDSS, on generated feeders whose limits bind."""

import random

import pytest
from feeders import column, random_feeder

import dgsim

SUN = [0] * 7 + [0.4] * 3 + [1.0] * 5 + [0.4] * 3 + [0] * 6
LOAD = [0.35] * 7 + [0.7] * 3 + [0.55] * 5 + [0.7] * 3 + [1.0] * 6


def random_study(folder, seed):
    """Return a study whose limits lie between the bare feeder's extremes and the unlimited best plan's."""
    draw = random.Random(seed)
    master, load_kw = random_feeder(folder, seed)
    unit = round(load_kw / draw.choice([6, 8]), -1)
    study = dgsim.Study(
        feeder={"model": master},
        load={"profile": column(folder, "load", LOAD)},
        resource=[
            {
                "kind": "firm",
                "unit_kw": unit,
                "max_kw": 2 * unit,
                "power_factor": draw.choice([1, 0.9, -0.95]),
            },
            {"kind": "pv", "unit_kw": unit, "max_kw": 2 * unit, "profile": column(folder, "sun", SUN)},
        ],
        limits={"vmin_pu": 0.5, "vmax_pu": 1.5, "max_loading": 10},
        search={"sites": 2, "candidates": ["b2", "b3", "b4", "b5", "b6"]},
    )
    free = dgsim.run(study)
    before, after = free.base, free.with_plan
    limits = {"existing": "strict"}
    choice = draw.choice(["vmax_pu", "vmin_pu", "max_loading"])
    if choice == "vmax_pu":
        limits["vmax_pu"] = after["vmax_pu"] - draw.uniform(0.0005, 0.004)
    elif choice == "vmin_pu":
        limits["vmin_pu"] = after["vmin_pu"] + draw.uniform(0.0005, 0.004)
    else:
        limits["max_loading"] = after["max_loading"] * draw.uniform(0.85, 0.99)
    if draw.random() < 0.3:
        limits = {
            "existing": "no-worse",
            "allowance_pu": 0,
            "vmax_pu": 1.0,
            "max_loading": before["max_loading"] / 4,
        }
    return study.replace(limits=limits), free


# With the last four, the best plan passes only where the surrogate says that it cannot.
@pytest.mark.parametrize(
    "seed", [0, 1, 3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 4, 5, 6, 7, 57, 86, 89, 94))]
)
def test_exhaustive_is_within_a_twentieth_of_a_percent_of_brute_force(tmp_path, seed):
    study, free = random_study(tmp_path, seed)
    reference = dgsim.run(study.replace(search={"method": "brute-force"}))
    found = dgsim.run(study)
    assert found.feasible == reference.feasible
    assert found.loss_mwh == pytest.approx(reference.loss_mwh, rel=5e-4)
    if study.limits.existing == "strict":
        assert not dgsim.evaluate(study, free).feasible, "the limit was meant to bind"
