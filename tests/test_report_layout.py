"""Where the report draws each bus, whatever coordinates the model has."""

import numpy as np
import pandas as pd
import pytest

from dgsim.report import canvas, maps, voltages
from dgsim.report.layout import lay_out


def feeder(count=60):
    """A random tree, in state-plane coordinates."""
    random = np.random.default_rng(1)
    parent = [int(random.integers(max(bus - 6, 0), bus)) for bus in range(1, count)]
    return pd.DataFrame(
        {
            "bus": [f"b{bus}" for bus in range(count)],
            "parent": ["", *(f"b{bus}" for bus in parent)],
            "phases": 3,
            "kv": 12.47,
            "distance_km": np.arange(count) * 0.3,
            "x": 2.2e6 + random.uniform(0, 5000, count),
            "y": 2.8e5 + random.uniform(0, 5000, count),
        }
    )


def test_good_coordinates_are_kept_even_from_the_origin():
    buses = feeder()
    buses[["x", "y"]] -= buses[["x", "y"]].iloc[0]
    layout = lay_out(buses)
    assert not layout.schematic and not layout.borrowed
    assert np.array_equal(layout.xy, buses[["x", "y"]])


@pytest.mark.parametrize("stray", [np.nan, 0.0, 9e9])
def test_a_bus_with_no_real_place_is_drawn_at_a_neighbour(stray):
    buses = feeder()
    buses.loc[[0, 40], ["x", "y"]] = stray
    layout = lay_out(buses)
    assert not layout.schematic and layout.borrowed == 2
    assert np.array_equal(layout.xy[40], layout.xy[layout.parent[40]])
    assert np.ptp(layout.xy, axis=0).max() < 5000


@pytest.mark.parametrize("blank", [np.nan, 0.0])
def test_coordinates_for_the_primary_alone_are_enough(blank):
    primary = feeder()
    services = [
        primary.assign(parent=primary["bus"], bus=primary["bus"] + leg, kv=0.208, x=blank, y=blank) for leg in "xyz"
    ]
    layout = lay_out(pd.concat([primary, *services], ignore_index=True))
    assert not layout.schematic
    assert np.array_equal(layout.xy[60:120], primary[["x", "y"]])


@pytest.mark.parametrize(
    "coordinates",
    [
        {"x": np.nan, "y": np.nan},
        {"x": 0.0, "y": 0.0},
        {"x": 7.0, "y": 3.0},
        {"y": 0.0},
        {"x": [1.0, 5.0, 2.0] + [np.nan] * 57},
    ],
)
def test_unusable_coordinates_give_a_schematic_with_no_crossing(coordinates):
    layout = lay_out(feeder().assign(**coordinates))
    assert layout.schematic and len(np.unique(layout.xy, axis=0)) == 60
    places = {tuple(place) for place in layout.xy}
    for bus in layout.order[1:]:
        (x, start), (_, end) = layout.xy[layout.parent[bus]], layout.xy[bus]
        assert not any((x, y) in places for y in np.arange(min(start, end) + 1, max(start, end)))


def test_dead_buses_are_left_out_and_a_second_source_is_drawn():
    buses = feeder().assign(x=np.nan, y=np.nan)
    buses.loc[59, ["parent", "phases"]] = "", 0
    buses.loc[20, "parent"] = ""
    layout = lay_out(buses)
    assert np.isnan(layout.xy[59]).all() and "Dead buses (1)" in layout.note
    assert len(np.unique(layout.xy[:59], axis=0)) == 59


@pytest.mark.parametrize("count", [1, 2, 5000])
def test_the_smallest_and_the_deepest_feeders_are_drawn(count):
    layout = lay_out(feeder(count).assign(x=np.nan, y=np.nan))
    plan = [{"bus": f"B{count - 1}.2", "resource": "pv", "kw": 50.0}]
    with canvas.styled():
        image = canvas.svg(maps.plan_map(layout, plan, [{"name": "pv", "kind": "pv"}]))
    assert f"Bus b{count - 1}".encode() in image


def test_lines_without_lengths_are_counted_instead():
    assert "km" in lay_out(feeder()).distance_label
    layout = lay_out(feeder().assign(distance_km=0.0))
    assert "km" not in layout.distance_label and layout.distance[1] == 1


def test_a_service_is_plotted_with_the_phase_that_feeds_it():
    buses = feeder(8)
    buses.loc[6, "phases"] = 1
    buses.loc[7, ["parent", "phases", "kv"]] = "b6", 2, 0.208
    rows = [*(("b0", phase, 1.0) for phase in "ABC"), ("b6", "C", 0.98), ("b7", "A", 0.96), ("b7", "B", 0.97)]
    table = pd.DataFrame(rows, columns=["bus", "phase", "vm_pu"])
    with canvas.styled():
        figure = voltages.profile(lay_out(buses), table, {"vm_pu": ("Solved", canvas.AFTER)}, None)
    found = {
        ax.get_title("left"): list(line.get_ydata())
        for ax in figure.axes
        for line in ax.lines
        if line.get_label() == "vm_pu secondary"
    }
    assert found == {"Phase C": [0.96, 0.97]}
