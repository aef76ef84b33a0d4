"""From a study's feeder and load sections to what the engine loads."""

from __future__ import annotations

from dgsim.engine.loader import LoadClass, Setup
from dgsim.engine.network import Network
from dgsim.engine.shapes import Shapes
from dgsim.engine.survey import some
from dgsim.errors import InputError, suggest
from dgsim.inputs.dss.script import Script, read_script
from dgsim.inputs.study.study import Study, find_model, folder_of, problem
from dgsim.resources.load import VOLTAGE_EXPONENTS, class_curve
from dgsim.states.sources import Sources


def script_for(study: Study) -> Script:
    """Read the study's model and its further commands."""
    try:
        return read_script(find_model(study.feeder.model), study.feeder.commands, folder_of(study))
    except InputError as error:
        raise problem(study, "feeder.model", error) from None


def setup_for(study: Study, script: Script, sources: Sources) -> Setup:
    """Return the engine's settings for a study."""
    exponents = VOLTAGE_EXPONENTS.get(study.load.voltage_model)
    follows_sun = sources.weather is not None and sources.weather.mean_ghi_w_m2 is not None
    if sources.classes and study.load.profile == "model":
        raise problem(study, "load.classes", 'classes and profile = "model" both shape the loads. Remove one.')
    in_order = study.states.method == "hourly"
    if study.load.profile == "model":
        return Setup(script, exponents, "model", follows_sun=follows_sun, in_order=in_order)
    if not sources.classes and not in_order:
        return Setup(script, exponents, "others" if _has_hours(study, sources) else "off", follows_sun=follows_sun)
    # In time order a plain profile stays a multiplier, so the loads' own shapes are made flat.
    classes = [LoadClass("other", tuple(sources.load.tolist()) if sources.classes else (1.0,))]
    for name in sorted(set(sources.classes.values())):
        buses = frozenset(bus for bus, kind in sources.classes.items() if kind == name)
        own = VOLTAGE_EXPONENTS[name] if exponents is None else None
        classes.append(LoadClass(name, tuple(class_curve(name).tolist()), own, buses))
    return Setup(script, exponents, "classes", tuple(classes), follows_sun, in_order)


def _has_hours(study: Study, sources: Sources) -> bool:
    """Say whether a study runs over a day or a year, rather than at the peak or at some levels of load."""
    prices_vary = any(
        price is not None and price.min() < price.max() for price in (sources.price, sources.export_price)
    )
    return bool(study.load.profile != "peak" or sources.outputs or sources.weather is not None or prices_vary)


def check_loads(study: Study, sources: Sources, network: Network, shapes: Shapes | None) -> list[str]:
    """Refuse load settings that this model cannot honour, and return warnings about the rest."""
    for bus in sources.classes:
        if bus not in network.bus_index:
            hint = suggest(bus, network.bus_index) or " Check its spelling."
            raise problem(study, "load.classes", f'{study.load.classes}: bus "{bus}" is not in the model.{hint}')
    if shapes is None:
        return []
    if shapes.actual and study.load.growth:
        raise problem(
            study,
            "load.growth",
            f"OpenDSS does not scale load shapes that are in kW (useactual): {some(shapes.actual)}. Normalise "
            "them, or remove the growth.",
        )
    warnings = []
    if study.load.profile == "model" and shapes.shaped_share <= 0.5:
        share = f"{1 - shapes.shaped_share:.0%} of the load has no" if shapes.shaped_share else "no load has a"
        warnings.append(
            f'load.profile is "model", but {share} yearly or daily shape that moves through a whole day, so that '
            'load has no real year. Give the loads shapes, or use a profile such as "rts".'
        )
    if shapes.empty:
        warnings.append(
            f"These shapes are empty, so what follows them stays as written all year: {some(shapes.empty)}. Give "
            "each its npts, before its values."
        )
    if shapes.storage and study.states.method != "hourly":
        warnings.append(
            f"Existing storage follows its shape as if it were never full or empty: {some(shapes.storage)}. To "
            'follow its charge too, set states.method = "hourly".'
        )
    if shapes.finer:
        warnings.append(
            f"Shapes with several values an hour are read once an hour, as OpenDSS does with stepsize=1h: "
            f"{some(shapes.finer)}. A peak between the hours is missed; average the shapes if that matters."
        )
    return warnings


def about_fixed_load(network: Network) -> list[str]:
    """Return a warning if some load ignores the multiplier."""
    return [
        f"{network.fixed_load_kw:,.1f} kW of load has status=fixed or exempt, and follows neither the load profile nor "
        "growth. Set status=variable on loads that should."
    ] * bool(network.fixed_load_kw)
