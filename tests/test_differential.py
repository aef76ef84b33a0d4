"""A few seeds of the differential test, and the run's own check against faults that are put in on purpose."""

import pytest
from differential import METHODS, differences
from feeders import REGULATOR, column, firm_study, toy

import dgsim
from dgsim.engine import settings
from dgsim.engine.controls import Controls
from dgsim.engine.feeder import Feeder
from dgsim.engine.flows import Flows
from dgsim.engine.workers.process import Engine

TIE = "New Line.tie bus1=n3 bus2=sub linecode=main length=7 units=km\nNew Recloser.r monitoredobj=Line.tie\n"
TIE += "~ phasetrip=9000 groundtrip=9000\nOpen Line.tie 1\n"


@pytest.mark.parametrize(
    "seed", [*range(len(METHODS)), 326, 489, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 40))]
)
def test_a_random_feeder_matches_plain_opendss(tmp_path, seed):
    assert not differences(seed, tmp_path)


@pytest.fixture
def in_this_process(monkeypatch, tmp_path):
    """Run the engine here, where it can be broken."""
    loaded = {}

    def call(self, setup, task, args):
        if setup.key not in loaded:
            loaded[setup.key] = Feeder(setup, tmp_path / "scratch")
        feeder = loaded[setup.key]
        before = feeder.solves
        return task(feeder, *args), feeder.solves - before

    monkeypatch.setattr(Engine, "call_once", call)


def mode_resets_the_controls(patch):
    patch.setattr(settings, "mode_commands", lambda dss, mode: [f"Set mode={mode}"])


def taps_are_not_put_back(patch):
    patch.setattr(Controls, "move_to", lambda self, position: None)


def the_clock_is_an_hour_late(patch):
    solve_on = Feeder.solve_on
    patch.setattr(Feeder, "solve_on", lambda self, c, p, **k: solve_on(self, c._replace(clock=c.clock + 1), p, **k))


def loading_is_misread(patch):
    read = Flows.of_block
    patch.setattr(Flows, "of_block", lambda *block: (read(*block)[0], read(*block)[1] * 0.99))


def a_command_changes_a_load(patch):
    commands = settings.study_commands
    patch.setattr(settings, "study_commands", lambda *given: [*commands(*given), "Edit Load.n2 kw=650"])


@pytest.mark.usefixtures("in_this_process")
@pytest.mark.parametrize(
    ("fault", "hourly", "words"),
    [
        (None, True, ""),
        (None, False, ""),
        (mode_resets_the_controls, True, "Line.tie"),
        (taps_are_not_put_back, False, "Transformer.reg"),
        (the_clock_is_an_hour_late, True, "the loss"),
        (loading_is_misread, False, "the loading"),
        (a_command_changes_a_load, True, "As written"),
        (a_command_changes_a_load, False, "the loss"),
    ],
)
def test_the_runs_own_check_catches_a_broken_engine_layer(tmp_path, monkeypatch, fault, hourly, words):
    shape = f"New Loadshape.s npts=24 interval=1 mult={[0.1 + hour / 30 for hour in range(24)]}\n"
    master = toy(tmp_path, REGULATOR + TIE + shape + "New Generator.old bus1=n2 kv=11 kw=500 daily=s")
    load = {"profile": column(tmp_path, "load", [0.5, 1] * 12)} if hourly else {"levels": [1, 0.3], "hours": [1, 8759]}
    if fault:
        fault(monkeypatch)
    study = firm_study(master, load=load, states={"method": "hourly" if hourly else "segments"})
    alarms = [each for each in dgsim.evaluate(study, [("n3", "firm", 400)], workers=1).warnings if "own check" in each]
    assert len(alarms) == bool(fault) and words in "".join(alarms)
