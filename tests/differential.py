"""Random feeders in every state method, against plain OpenDSS. For 500 seeds: python tests/differential.py 500"""

import random
import sys
import tempfile
from pathlib import Path

import numpy as np
from feeders import column, generator, loss_kw, plain
from random_models import BUSES, random_model

import dgsim

METHODS = (
    *("levels", "annual", "few loads", "segments", "segments on shapes", "segments with weather"),
    *("hourly", "hourly on shapes", "hourly with weather", "controller"),
)
FIGURES = ["loss_kw", "source_kw", "vmin_pu", "vmax_pu", "max_loading"]
SUN = [0] * 7 + [0.2, 0.4, 0.6, 0.8, 0.9, 0.9, 0.8, 0.6, 0.4, 0.2] + [0] * 7


def figures(dss):
    """Return FIGURES, or NaN if the last solve has failed."""
    try:
        dss.Text.Command("solve")
    except Exception:  # the controls hunt
        return [np.nan] * 5
    if not dss.Solution.Converged():
        return [np.nan] * 5
    active = dss.CktElement
    source_kw = -sum(sum(active.Powers()[::2]) for _ in dss.Vsources)
    loading = 0
    for element in dss.PDElements.AllNames():
        dss.Circuit.SetActiveElement(element)
        if element.split(".")[0] in ("Line", "Transformer", "AutoTrans") and active.Enabled():
            loading = max(loading, max(active.CurrentsMagAng()[: 2 * active.NumPhases() : 2]) / active.NormalAmps())
    pu = dss.Circuit.AllBusMagPu()
    return [loss_kw(dss), source_kw, min(pu), max(pu), loading]


def edits(model, method, hour, load):
    """Return the commands that make the snapshot model one state."""
    on_shapes = "shapes" in method
    commands = [f"Set loadmult={model.load_mult * (1 if on_shapes else load)}"]
    if hour is None:
        return commands
    commands.append(f"Set hour={hour + 1}")  # OpenDSS stamps an hour by its end
    for name, kw, kvar, status, curve in model.loads if on_shapes else ():
        if curve and status != "fixed":
            commands.append(f"Edit {name} kw={kw * curve[hour]} kvar={kvar * curve[hour]}")
    commands += [edit.format(values[hour]) for edit, values in model.hourly]
    if "weather" in method and model.has_pv:
        commands.append(f"Edit PVSystem.pv irradiance={SUN[hour]}")
    return commands


def differences(seed, folder):
    """Return what dgsim gets wrong of one seed, in words."""
    draw, method = random.Random(-seed), METHODS[seed % len(METHODS)]
    in_order = method.startswith(("hourly", "controller"))
    # Over a dozen states are solved along a tour, whose order the reference does not know.
    model = random_model(seed, stepping=not method.startswith("segments"), shaped=method not in ("annual", "few loads"))
    if "shapes" in method:  # yearly mode dispatches these by a shape of its own, which a snapshot has not
        model.lines = [line for line in model.lines if "dispmode=loadlevel" not in line]
    master, reference = folder / "master.dss", folder / "reference.dss"
    master.write_text(model.script(for_user=True))
    reference.write_text(model.script(for_user=False))
    levels = [round(draw.uniform(0.15, 1.3), 3) for _ in range(24 if method != "few loads" else 5)]
    sections = {
        "load": {"profile": "model" if "shapes" in method else column(folder, "load_pu", (levels * 5)[:24])},
        "states": {"method": "hourly" if in_order else "annual" if method == "annual" else "segments"},
    }
    if method == "levels":
        sections["load"] = {"levels": levels[:4], "hours": [2190] * 4}
    if "weather" in method:
        (folder / "sun.csv").write_text("hour,ghi (W/m2)\n" + "".join(f"{h},{1000 * s}\n" for h, s in enumerate(SUN)))
        sections["weather"] = {"file": folder / "sun.csv"}
    study = dgsim.Study(feeder={"model": master}, resource=[{"kind": "firm"}], **sections)
    bus, kw = draw.choice(BUSES), draw.choice([300, 1000, 2200])

    def curtail(step):
        step.trial({f"Generator.firm_{bus}": 0})
        assert step.measured is not None  # looking must change nothing
        return {f"Generator.firm_{bus}": kw}

    try:
        if method == "controller":
            result = dgsim.simulate(study, [(bus, "firm", 3500)], curtail, workers=1)
        else:
            result = dgsim.evaluate(study, [(bus, "firm", kw)], workers=1)
    except (dgsim.EngineError, dgsim.ControllerError) as error:
        result = error
    plant = generator("plant", bus, kw, kv=12.47) + " status=fixed"

    def expected(states, *plan):
        found = []
        for hour, load in states:
            if not in_order or not found:
                dss = plain(reference, *plan, "Set tolerance=1e-8 maxcontroliter=300", solve=False)
            for command in edits(model, method, hour, load):
                dss.Text.Command(command)
            found.append(figures(dss))
        return np.array(found)

    if isinstance(result, Exception):
        states = [(None, level) for level in levels[:4]] if method == "levels" else list(enumerate((levels * 5)[:24]))
        unsolvable = np.isnan(expected(states)).any() or np.isnan(expected(states, plant)).any()
        return None if unsolvable else [f"{method}: {result}"]
    table = result.states
    hours = table["hour"].astype(int).tolist() if "hour" in table else [None] * len(table)
    theirs, ours = expected(zip(hours, table["load"], strict=True), plant), table[FIGURES].to_numpy()
    if in_order and np.isnan(theirs).any():  # after a failure plain OpenDSS is in no known state
        ours, theirs = (each[: np.isnan(theirs[:, 0]).argmax() + 1] for each in (ours, theirs))
    wrong = ~np.isclose(ours, theirs, rtol=[2e-4, 0, 0, 0, 2e-4], atol=[2e-3, 0.2, 2e-5, 2e-5, 0], equal_nan=True)
    found = [
        f"{method}, state {i}: {FIGURES[j]} is {ours[i, j]}, not {theirs[i, j]}" for i, j in np.argwhere(wrong)[:1]
    ]
    alarms = [warning for warning in result.warnings if "own check" in warning]
    return found + (alarms if not (in_order and theirs[:, 2].min() < 0.5) else [])  # a blown fuse is explained


def main(first, last):
    failed = unsolvable = 0
    for seed in range(first, last):
        with tempfile.TemporaryDirectory() as folder:
            found = differences(seed, Path(folder))
        failed, unsolvable = failed + bool(found), unsolvable + (found is None)
        for difference in found or ():
            print(f"seed {seed}: {difference}", flush=True)
    print(f"{last - first} seeds: {failed} differ, and {unsolvable} have states that neither can solve.")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*[0, *map(int, sys.argv[1:])][-2:]))
