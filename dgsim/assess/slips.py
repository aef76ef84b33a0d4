"""Keys that are valid, but are most likely not what was meant. They give warnings, as each has its rare true use."""

from __future__ import annotations

from collections.abc import Iterator

from dgsim.inputs.study.study import Study

_MOST_LOADING = 10  # times a rating
_MOST_SHARE = 5  # times the peak load


def likely_slips(study: Study, job: str) -> Iterator[str]:
    """Yield a warning, with its remedy, for each likely slip in a study that is used for a job."""
    load, limits, years = study.load, study.limits, study.economics.years if study.economics else 1
    if load.growth and not load.years_ahead and years == 1 and study.search.screen != "vri":
        yield (
            f"load.growth = {load.growth:g} has no effect, as the study covers only its first year. Set "
            "load.years_ahead to study a later year, or economics.years to study a horizon."
        )
    if limits.max_loading > _MOST_LOADING:
        yield (
            f"limits.max_loading = {limits.max_loading:g} allows {limits.max_loading:,.0%} of each rating, so no "
            f"overload is caught. For {limits.max_loading:g}% of the rating, write {limits.max_loading / 100:g}."
        )
    shares = {"limits.max_penetration": limits.max_penetration}
    for number, resource in enumerate(study.resource, start=1):
        shares |= {f"resource[{number}].share": resource.share, f"resource[{number}].max_share": resource.max_share}
    for key, share in shares.items():
        if share is not None and share > _MOST_SHARE:
            yield f"{key} = {share:g} means {share:g} times the peak load. For {share:g}%, write {share / 100:g}."
    if job not in ("hosting", "connect") and (
        unused := [f"hosting.{key}" for key, value in study.hosting if value is not None]
    ):
        yield (
            f"{' and '.join(unused)} {'was' if len(unused) == 1 else 'were'} not checked, as only dgsim hosting "
            "and dgsim connect apply the keys under [hosting]. To limit reverse flow here, set "
            "limits.max_reverse_hours."
        )
