"""report.html and its figures, on real results of the 33-bus feeder."""

import base64
import copy
import re
import warnings
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import dgsim
from dgsim.report import charts
from dgsim.report.document import render

FIRM = {"name": "biomass", "kind": "firm", "unit_kw": 100}
ODD = '<b>$\\frac{$&"変電所\x07'


class Read(HTMLParser):
    """A page's tags, its visible text and its figures."""

    def __init__(self, result):
        super().__init__()
        self.tags, self.texts, self.rows = [], [], []
        self.html = render(result)
        self.feed(self.html)
        self.text = " ".join(self.texts)
        self.names = [attrs["data-name"] for tag, attrs in self.tags if tag == "figure"]
        self.images = [base64.b64decode(attrs["src"].partition(",")[2]) for tag, attrs in self.tags if tag == "img"]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "tr":
            self.rows.append([])

    def handle_data(self, data):
        if data.strip() and self.lasttag not in ("style", "title"):
            self.texts.append(data.strip())
            if self.lasttag == "td":
                self.rows[-1].append(data)


def read(result):
    page = Read(result)
    assert "could not be made" not in page.text
    assert not re.search(r"\b(nan|inf)\b", page.text)
    return page


def edited(result, tables=None, **changes):
    summary = copy.deepcopy(result.summary)
    for key, value in changes.items():
        summary[key] = summary[key] | value if isinstance(value, dict) else value
    return replace(result, summary=summary, tables={**result.tables, **(tables or {})})


def drawn(ax, label):
    (artist,) = [a for a in (*ax.lines, *ax.collections, *ax.containers) if a.get_label() == label]
    return artist


def study(**sections):
    levels = {"levels": [0.5, 1.0], "hours": [6000, 2760]}
    return dgsim.Study(**{"feeder": {"model": "ieee33"}, "resource": [FIRM], "load": levels} | sections)


def hourly_study(**sections):
    plant = FIRM | {"capex_per_kw": 900, "om_per_kw_year": 30}
    return study(**{"resource": [plant], "load": {"profile": "residential"}} | sections)


@pytest.fixture(scope="module")
def searched():
    return dgsim.run(study(search={"sites": 2, "candidates": ["6", "13", "14", "30"]}), workers=1)


@pytest.fixture(scope="module")
def hourly():
    def controller(step):
        return {"Generator.biomass_14": {"units": step.hour % 4}}

    money = {"years": 2, "price": 0.1}
    return dgsim.simulate(hourly_study(economics=money), [("14", "biomass", 300)], controller, workers=1)


@pytest.fixture(scope="module")
def hosted():
    return dgsim.hosting(study(search={"candidates": ["6", "18", "33.1", "33.2"]}), workers=1)


@pytest.fixture(scope="module")
def compared(searched, tmp_path_factory):
    table = searched.voltages[["bus", "phase"]].assign(vm_pu=searched.voltages["base_pu"])
    table.loc[(table["bus"] == "18") & (table["phase"] == "B"), "vm_pu"] += 0.01
    table.loc[table["bus"] == "25", "bus"] = "elsewhere"
    path = tmp_path_factory.mktemp("compare") / "other.csv"
    table.to_csv(path, index=False)
    return dgsim.compare("ieee33", path, loss_kw=200)


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("searched", ["map", "voltage", "voltage_range", "loss"]),
        (
            "hourly",
            ["map", "deciding_state", "voltage", "voltage_range", "loss", "schedule", "voltage_time", "cash_flow"],
        ),
        ("hosted", ["map", "capacity"]),
        ("compared", ["error", "map", "voltage"]),
    ],
)
def test_each_page_leads_with_the_answer_and_stands_alone(kind, names, request, tmp_path):
    result = request.getfixturevalue(kind)
    folder = result.save(tmp_path / "out")
    page = read(dgsim.load_result(folder))
    assert page.texts[0] == result.summary.get("headline", result.answer) and result.answer in " ".join(page.texts[:2])
    assert page.html == (folder / "report.html").read_text(encoding="utf-8")
    assert all(warning in page.texts for warning in result.warnings)
    assert not {"script", "link", "iframe", "object"} & {tag for tag, _ in page.tags}
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert not re.search(r"url\(|@import", page.html)
    assert not any(re.search(rb'href="(?!#|data:)', image) for image in page.images)

    figures = dgsim.figures(result)
    assert list(figures) == page.names == names
    for name, figure in figures.items():
        renderer = FigureCanvasAgg(figure).get_renderer()
        box, (width, height) = figure.get_tightbbox(renderer), figure.get_size_inches()
        assert min(box.x0, box.y0, width - box.x1, height - box.y1) > -0.01, f"{name} is cut off"
        if name != "map":
            assert "(" in figure.axes[0].get_ylabel()
            assert any(ax.get_xlabel() for ax in figure.axes)


def test_figures_plot_the_tables(searched):
    figures, phase_a = dgsim.figures(searched), searched.voltages.query("phase == 'A'")
    (ax,) = figures["voltage"].axes  # the feeder is balanced
    for column in ("vm_pu", "base_pu"):
        assert drawn(ax, f"{column} buses").get_ydata() == pytest.approx(phase_a[column].to_numpy())
    lowest = drawn(figures["voltage_range"].axes[0], "lowest_pu buses").get_ydata()
    assert lowest.min() == pytest.approx(searched.with_plan["vmin_pu"])
    for column, case in (("loss_kw", searched.with_plan), ("base_loss_kw", searched.base)):
        assert drawn(figures["loss"].axes[0], column).datavalues.sum() == pytest.approx(case["loss_mwh"])
    areas = drawn(figures["map"].axes[0], "plants").get_sizes()
    assert areas / areas.max() == pytest.approx(np.sort(searched.plan["kw"])[::-1] / searched.plan["kw"].max())


def test_hourly_figures_plot_the_tables(hourly):
    figures = dgsim.figures(hourly)
    units = hourly.dispatch["Generator.biomass_14"].to_numpy().reshape(2, 24).T
    assert np.array_equal(figures["schedule"].axes[0].images[0].get_array(), units)
    assert drawn(figures["loss"].axes[0], "loss_kw").get_ydata().sum() * 0.365 == pytest.approx(hourly.loss_mwh)
    total = drawn(figures["cash_flow"].axes[0], "cumulative_present_value").get_ydata()
    assert total[-1] == pytest.approx(hourly.economics["npv"])
    assert drawn(figures["voltage_time"].axes[0], "vmin_pu").get_ydata().min() == hourly.with_plan["vmin_pu"]


def test_the_money_adds_up_to_the_net_present_value(hourly):
    rows = read(hourly).rows
    first, last = (
        next(i for i, r in enumerate(rows) if r[:1] == [n]) for n in ("Energy available", "Net present value")
    )
    *parts, npv = (float(r[1].replace(",", "").replace("\N{MINUS SIGN}", "-")) for r in rows[first : last + 1])
    assert sum(parts) == pytest.approx(npv, abs=3)


def test_a_full_year_is_drawn_by_season_and_day(hourly):
    hour = np.arange(8760)
    states = hourly.states.iloc[hour % 24].assign(
        hour=hour, year=1, season=np.repeat(["winter", "spring", "summer", "fall"], 2190)
    )
    states["loss_kw"] = np.where(states["season"] == "summer", 70.0, 10.0)
    dispatch = pd.DataFrame({"year": 1, "hour": hour, "Generator.biomass_14": hour // 24 % 3})
    figures = dgsim.figures(edited(hourly, {"states": states, "dispatch": dispatch}))
    means = {ax.get_title("left"): drawn(ax, "loss_kw").get_ydata().mean() for ax in figures["loss"].axes}
    assert means == pytest.approx({"Winter": 10, "Spring": 10, "Summer": 70, "Fall": 10})
    assert np.array_equal(figures["schedule"].axes[0].images[0].get_array()[5], np.arange(365) % 3)


def test_users_text_is_escaped_and_never_read_as_mathematics(searched):
    old = searched.plan["bus"].iloc[0]
    tables = {name: searched.tables[name].replace({old: ODD}) for name in ("buses", "voltages")}
    plan = [plant | {"bus": ODD} if plant["bus"] == old else plant for plant in searched.summary["plan"]]
    attack = "<script>alert(1)</script>"
    result = edited(searched, tables, plan=plan, answer=attack, warnings=[attack], feeder={"name": attack})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        page = read(result)
        assert dgsim.figures(result)["map"]._repr_png_().startswith(b"\x89PNG")
    assert "<script" not in page.html and page.texts[0] == attack and ODD in page.texts
    assert f"Bus {ODD[:-1]}?" in ElementTree.fromstring(page.images[0]).itertext()


def test_the_callers_matplotlib_settings_are_neither_used_nor_changed(searched):
    expected = render(searched)
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30, "axes.facecolor": "black"}):
        before = matplotlib.rcParams.copy()
        assert render(searched) == expected
        assert dict.items(matplotlib.rcParams) == dict.items(before)


def test_doubts_come_before_the_first_section(searched):
    titles = ("The search was incomplete.", "Loss is an estimate.", "The allowance for tap steps was used.")
    assert not set(titles) & set(read(searched).texts)
    finding = {"limit": "vmax_pu", "place": "18.2", "value": 1.052, "bound": 1.05, "state": "load 0.500"}
    page = read(
        edited(
            searched,
            search={"complete": False, "left_out": "time ran out", "gap": 0.031},
            states={"estimate": True},
            limits={"allowance_used": [finding]},
        )
    )
    assert all(page.texts.index(title) < page.texts.index("The plan") for title in titles)
    assert "time ran out" in page.text and "3.1\N{NO-BREAK SPACE}%" in page.text
    assert ["High voltage", "Bus 18, phase B", "1.0520 pu", "1.0500 pu", "load 0.500"] in page.rows
    assert "loss" not in page.names


def test_runners_up_are_in_the_objectives_units(searched):
    others = [searched.summary["runners_up"][0] | {"behind": 12345.6, "loss_mwh_more": 1.5}]
    page = read(edited(searched, search={"objective": "npv"}, runners_up=others))
    assert "Lower NPV" in page.texts
    assert ["12,346", "+1.50"] in [row[-2:] for row in page.rows]


def test_no_feasible_plan_shows_the_closest():
    limits = {"existing": "strict", "max_total_kw": 100}
    result = dgsim.run(study(limits=limits, search={"sites": 1, "candidates": ["18"]}), workers=1)
    page = read(result)
    assert {"The closest plan", "Broken by the closest plan"} <= set(page.texts)
    assert "With the plan" not in page.texts


def test_an_empty_plan_at_peak_load():
    page = read(dgsim.evaluate(study(load={}), [], workers=1))
    assert page.names == ["map", "voltage"]
    assert "No limit is broken" not in page.text  # the feeder is below 0.95 pu as it stands


@pytest.mark.parametrize("hours", [0, 1, 5])
def test_a_simulation_cut_short(hours):
    def controller(step):
        return {"Generator.biomass_14": {"units": step.hour % 2 if step.hour < hours else 99}}

    with pytest.raises(dgsim.ControllerError) as caught:
        dgsim.simulate(hourly_study(), [("14", "biomass", 300)], controller, workers=1)
    page = read(caught.value.result)
    assert f"It solved {hours} of 24 hours" in page.text
    assert ("schedule" in page.names) == (hours > 1)


def test_dozens_of_plants_with_shared_buses_and_single_phases():
    plan = [(str(bus), name, 10.0 + bus) for bus in range(2, 34) for name in ("a", "_b")] + [("14.2", "a", 7.5)]
    result = dgsim.evaluate(study(resource=[{"name": n, "kind": "firm"} for n in ("a", "_b")]), plan, workers=1)
    assert {"14.2", "7.5"} <= set(read(result).texts)
    figures = dgsim.figures(result)
    assert len(figures["voltage"].axes) == 3
    assert len(figures["map"].legends[0].texts) == 4  # with the low voltages that were already there
    renderer = FigureCanvasAgg(figures["map"]).get_renderer()
    boxes = [text.get_window_extent(renderer) for text in figures["map"].axes[0].texts]
    assert len(boxes) >= 6 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_missing_figures_and_line_to_line_phases(searched):
    voltages = searched.voltages.replace({"phase": {"A": "AB", "B": "BC", "C": "CA"}}).assign(vm_pu=np.nan)
    blank = dict.fromkeys(("loss_mwh", "vmin_pu", "vmax_pu", "energy_share"))
    page = read(edited(searched, {"voltages": voltages}, with_plan=blank))
    assert "OpenDSS found no solution at peak load with the plan." in page.texts
    assert b"AB, BC, CA" in page.images[1]


def test_the_hosting_map_shows_each_bus_at_its_weakest_phase(hosted):
    table = hosted.hosting
    least = table.groupby(table["bus"].str.split(".").str[0])["kw"].min()
    assert sorted(drawn(dgsim.figures(hosted)["map"].axes[0], "values").get_array()) == sorted(least)


@pytest.mark.parametrize("largest_kw", [0, 9000])
def test_thousands_of_hosting_rows(hosted, largest_kw):
    names = [f"bus{n}" for n in range(3500)]
    parents = ["", *(names[(n - 1) // 2] for n in range(1, 3500))]
    buses = pd.DataFrame({"bus": names, "parent": parents, "phases": 3, "kv": 12.47, "distance_km": 0.0})
    table = pd.DataFrame({"bus": names, "resource": "biomass", "limit": "vmax_pu", "element": "bus9.1"})
    tables = {
        "buses": buses.assign(x=np.nan, y=np.nan),
        "hosting": table.assign(kw=np.linspace(0, largest_kw, 3500)),
        "hosting_states": table.assign(state="load 0.500, biomass 1.00"),
    }
    page = read(edited(hosted, tables))
    assert len(page.html) < 2_500_000
    assert "bus1777" in page.texts and "schematic" in page.text


def test_a_comparison_names_the_gap_and_what_matched_nothing(compared):
    page = read(compared)
    assert next(row for row in page.rows if row[:2] == ["18", "B"])[-1] == "+0.01000"
    assert "elsewhere" in page.text and compared.summary["loss"]["text"] in page.texts
    ax = dgsim.figures(compared)["error"].axes[0]
    assert drawn(ax, "phase B").get_ydata() == pytest.approx(compared.table.query("phase == 'B'")["error_pu"])


def test_a_comparison_where_nothing_matched(tmp_path):
    (tmp_path / "other.csv").write_text("bus,phase,vm_pu\nfar,A,1.0\naway,A,0.99\n")
    page = read(dgsim.compare("ieee33", tmp_path / "other.csv"))
    assert page.texts[0].startswith("Failed") and page.names == ["map"] and "far.A" in page.text


def test_a_fault_in_a_figure_costs_only_that_figure(searched, monkeypatch):
    monkeypatch.setattr(charts, "loss_by_load", lambda *_: 1 / 0)
    page = Read(searched)
    assert page.names == ["map", "voltage", "voltage_range"] and "ZeroDivisionError" in page.text
    with pytest.raises(ZeroDivisionError):
        dgsim.figures(searched)


def test_the_manuals_example_redraws_the_map(searched, tmp_path, monkeypatch):
    manual = (Path(__file__).parents[1] / "docs" / "report.md").read_text(encoding="utf-8")
    searched.save(tmp_path / "demo-results")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", manual, re.S)), {})
    assert (tmp_path / "demo-map.png").stat().st_size > 5000
