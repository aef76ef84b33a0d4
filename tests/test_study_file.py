"""The study file: its defaults, its encodings and its messages."""

import pytest

import dgsim

LEAST = '[feeder]\nmodel = "ieee33"\n[[resource]]\nkind = "firm"\n'


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    return dgsim.Study.from_file(tmp_path / "s.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_it_survives_windows_editors(tmp_path, encoding):
    study = read(tmp_path, (LEAST + 'name = "biogás"\n').replace("\n", "\r\n"), encoding)
    assert study.resource[0].name == "biogás"
    assert (study.limits.vmin_pu, study.limits.existing, study.load.profile) == (0.95, "no-worse", "peak")


def test_paths_are_relative_to_the_file(tmp_path):
    study = read(tmp_path, LEAST.replace('"ieee33"', "'models\\master.dss'") + '[load]\nprofile = "load.csv"')
    assert study.feeder.model == str(tmp_path / "models" / "master.dss")
    assert study.replace(search={"sites": 2}).load.profile == str(tmp_path / "load.csv")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[limits]\nvmax = 1.04", r'limits\.vmax: unknown key. Did you mean "vmax_pu"'),
        ("[limit]\nvmax_pu = 1.04", r'limit: unknown key. Did you mean "limits"'),
        ("sites = 3", r"resource\[1\]\.sites: unknown key.*under \[search\]"),
        ("max_kw = -5", r"resource\[1\]\.max_kw: should be greater than 0, not '-5'"),
        ("max_kw = true", "not true or false"),
        ("max_kw = nan", "finite"),
        ("unit_kw = 500\nmax_kw = 100", "no unit fits"),
        ("tilt_deg = 20", 'only to kind = "pv"'),
        ('name = "x; Show"', r"resource\[1\]\.name: use up to 60 letters"),
        ('name = "load"', "column of states.csv"),
        ('[[resource]]\nkind = "firm"', "used twice"),
        ('[[resource]]\nkind = "solar"', "'pv', 'wind', 'firm' or 'storage'"),
        ('[[resource]]\nkind = "pv"', r"weather\.file: missing"),
        ('switching = "farm"', "hourly"),
        ("[load]\nlevels = [0.5, 1]\nhours = [10]", "same length"),
        ("[limits]\nvmin_pu = 95", r"limits\.vmin_pu"),
        ('[search]\nobjective = "npv"', r"economics\.price: missing"),
        ("[search]\ncandidates = [14.2]", 'in quotes, as "14.2"'),
        ("[search]\ncandidates = []", r"search\.candidates: the list should have at least 1"),
        ("[economics]\ndiscount_rate = 5", r"economics\.discount_rate: should be less than 1"),
        ('[weather]\nfile = "C:\\Users\\me\\site.csv"', "forward slashes"),
        ('[weather]\nfile = "data\\new\\tmy.csv"', "forward slashes"),
        ("[limits]\nvmin_pu = 0,95", "not valid TOML"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_remedy(tmp_path, text, words):
    with pytest.raises(dgsim.InputError, match=rf"(?s)s\.toml: .*{words}"):
        read(tmp_path, LEAST + text)


def test_all_problems_are_reported_together(tmp_path):
    with pytest.raises(dgsim.InputError) as caught:
        read(tmp_path, "[limits]\nvmn_pu = 1\n[search]\nsites = 0")
    assert [line.split(": ")[1] for line in str(caught.value).splitlines()] == [
        "feeder",
        "resource",
        "limits.vmn_pu",
        "search.sites",
    ]


def test_replace_changes_only_the_named_keys_and_checks_again():
    study = dgsim.Study(feeder={"model": "ieee33"}, resource=[{"kind": "firm"}], search={"sites": 3, "seed": 7})
    changed = study.replace(search={"sites": 1})
    assert (changed.search.sites, changed.search.seed, study.search.sites) == (1, 7, 3)
    with pytest.raises(dgsim.InputError, match=r"search\.sites"):
        study.replace(search={"sites": 0})


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"feeder": {"model": "ieee32"}}, 'Did you mean "ieee33"'),
        ({"load": {"profile": "rts-season"}}, r'load\.profile: .*Did you mean "rts-seasonal"'),
        ({"search": {"candidates": ["6", "99"]}}, r'search\.candidates: bus "99"'),
        (
            {"load": {"profile": "rts", "growth": 0.01}, "economics": {"years": 100}, "resource": [{"kind": "firm"}]},
            None,
        ),
    ],
)
def test_problems_found_on_opening_name_their_key(sections, words, monkeypatch):
    monkeypatch.setattr("dgsim.states.build.MAX_STATES", 100_000)
    with pytest.raises(dgsim.InputError, match=words or "over the limit"):
        dgsim.run(dgsim.Study(**{"feeder": {"model": "ieee33"}, "resource": [{"kind": "firm"}], **sections}))
