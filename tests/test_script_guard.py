"""A model can neither write a file nor load a library, however it spells the command. All paths are the test's own."""

import json
import random

import opendssdirect
import pytest
from feeders import BASES, TOY, loss_kw, plain, toy

import dgsim
from dgsim.engine import gate
from dgsim.inputs.dss import allowed, syntax

GENERATOR = "New Generator.g bus1=n3 kv=11 kw=1"


@pytest.mark.parametrize(
    "extra",
    [
        f"{GENERATOR} user=LIB",
        f'{GENERATOR} "usermodel"=LIB',
        f"var @name=LIB\n{GENERATOR} usermodel=@name",
        f"{GENERATOR} d=1 LIB",
        f"{GENERATOR}\n~ sh=LIB",
        f"{GENERATOR}\nu=LIB",
        f"{GENERATOR}\nGenerator.g.us=LIB",
        f"{GENERATOR}\nSelect Load.n1\nSet class=Generator\nEdit g us=LIB",
        f"{GENERATOR}\nSelect Load.n1\n? Generator.g.kw\nm us=LIB",
        f"{GENERATOR}\nvar @it=Generator\nBatchEdit @it..* us=LIB",
        "New Storage.s bus1=n3 kv=11 dy=LIB",
        "New Capacitor.c bus1=n3 kv=11\nNew CapControl.c capacitor=c element=Line.l3 u=LIB",
    ],
)
def test_a_library_is_refused_in_any_spelling(tmp_path, extra):
    with pytest.raises(dgsim.InputError, match=r"master\.dss, line \d+: .*DLL"):
        dgsim.check(toy(tmp_path, extra.replace("LIB", (tmp_path / "absent.so").as_posix())))


@pytest.mark.parametrize(
    "ending",
    [
        'var @do=export\n@do voltages "HERE/mine.csv"',
        'var @a=ex\nvar @do=@a\n@do voltages "HERE/mine.csv"',
        '""=export voltages "HERE/mine.csv"',
        'New Loadshape."HERE/mine" npts=1 mult=[1] act=d',
        'New "Loadshape.HERE/mine" npts=1 mult=[1] dblfile=mine.csv s',
        'var @d=dblsave\nNew "PriceShape.HERE/mine" npts=1 price=[1] action=@d',
        'Set bus=n1 "HERE"\nSet de=true\nNew EnergyMeter.m Line.l1\nSolve mode=daily number=2',
        "New Monitor.m Line.l1 1 0 save\nNew EnergyMeter.m Line.l1 1 zonedump\n~ a=save\nEstimate",
        "New Generator.g bus1=n3 kv=11 kw=0.0001 deb=yes\nSolve",
        "Solve mode=h\nSolve mode=autoadd",
    ],
)
def test_no_file_is_written_in_any_spelling(tmp_path, monkeypatch, ending):
    from dgsim.engine.feeder import Feeder
    from dgsim.engine.loader import Setup
    from dgsim.inputs.dss.script import read_script

    ending = ending.replace('Loadshape."HERE', '"Loadshape.HERE').replace("HERE", tmp_path.as_posix())
    (tmp_path / "mine.csv").write_text("my own results")
    master = toy(tmp_path, bases=BASES + "Solve\n" + ending)
    monkeypatch.chdir(tmp_path)
    Feeder(Setup(read_script(master)), tmp_path / "scratch")  # here, so that the engine's own folder is watched too
    files = {path.name for path in tmp_path.rglob("*") if path.is_file() and not allowed.STAGED.fullmatch(path.name)}
    assert files == {"master.dss", "mine.csv"} and (tmp_path / "mine.csv").read_text() == "my own results"


def test_a_command_that_only_the_engine_could_spell_out_is_refused(tmp_path):
    ending = f'New Load.x bus1=export\n? Load.x.bus1\n@result voltages "{tmp_path / "mine.csv"}"'
    with pytest.raises(dgsim.InputError, match="not an OpenDSS command"):
        dgsim.check(toy(tmp_path, bases=BASES + ending))
    assert not (tmp_path / "mine.csv").exists()


def test_variables_abbreviations_and_bare_values_still_mean_what_they_did(tmp_path):
    extra = (
        "var @kw=250 @at=n2 @make=new @n=3\n@make Generator.g @n @at 11 @kw 0.9 vminp=0.5\n"
        "var @old=700\nEdit Load.n2 kw=(@old 2 /)\nGenerator.g.deb=no bal=yes\nse Load.n3\nkw=500"
    )
    master = toy(tmp_path, extra)
    assert dgsim.check(master)["loss_kw"] == pytest.approx(loss_kw(plain(master)), rel=1e-6)


def test_the_guard_knows_the_engines_names():
    dss = opendssdirect.NewContext()
    executive = dss.Executive
    assert tuple(executive.Command(i + 1).lower() for i in range(executive.NumCommands())) == syntax.COMMAND_NAMES
    assert tuple(executive.Option(i + 1).lower() for i in range(executive.NumOptions())) == syntax.OPTION_NAMES
    assert set(syntax.COMMAND_NAMES) >= allowed.COMMANDS and set(syntax.OPTION_NAMES) >= allowed.OPTIONS
    schema = json.loads(dss.dss_ffi.string(dss._api_util.lib_unpatched.DSS_ExtractSchema(dss._api_util.ctx, 0)))
    for kind in schema["classes"]:
        names = gate.properties()[kind["name"].lower()]
        assert names == tuple(each["name"].lower() for each in kind["properties"]), kind["name"]
        files = {each["name"].lower() for each in kind["properties"] if "IsFilename" in each.get("flags", ())}
        assert files <= allowed.LIBRARIES | allowed.DATA_FILES


def test_words_are_split_as_the_engine_splits_them():
    parser, draw = opendssdirect.NewContext().Parser, random.Random(0)
    pieces = ["kw", "5", "a.b", " ", " ", "\t", ",", "=", " = ", '"x y"', "[1 2]", "(a=b)", "/", "\xa0"]
    for _ in range(2000):
        line = "".join(draw.choices(pieces, k=6)).strip(" \t")
        parser.CmdString(line)
        for word in syntax.tokens(line):
            assert (parser.NextParam(), parser.StrValue()) == (word.name, word.value), line
            if not word.value or line[word.end :].lstrip(" \t").startswith("="):  # what follows is nonsense
                break


def test_a_worker_imports_nothing_from_the_working_folder(tmp_path, command):
    (tmp_path / "master.dss").write_text(TOY + BASES)
    (tmp_path / "opendssdirect.py").write_text(f"open({str(tmp_path / 'imported')!r}, 'w')")
    assert command("check", "master.dss").returncode == 0 and not (tmp_path / "imported").exists()
