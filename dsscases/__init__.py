"""Bundled feeders: one folder each, as plain OpenDSS scripts. docs/cases.md describes them."""

from pathlib import Path

__all__ = ["describe", "names", "path"]

_DESCRIPTIONS = {
    "ieee33": "Baran-Wu 33-bus feeder: 12.66 kV, balanced, 3.7 MW",
    "ieee33-kashem": "Kashem's variant of ieee33, with a weaker branch 7-8",
    "ieee69": "Baran-Wu 69-bus feeder: 12.66 kV, balanced, 3.8 MW",
    "rural41": "Synthetic rural network after Atwa et al.: 41 buses, 27.6 kV, balanced, 15.4 MW",
    "suburban": "Synthetic suburban feeder with controls and protection: 166 buses, 12.47 kV, unbalanced, 6.3 MW",
    "urban404": "Synthetic urban network after Shawon et al.: 404 buses, 25 kV, unbalanced, 12.3 MW",
}


def names() -> tuple[str, ...]:
    """Return the names of the bundled cases."""
    return tuple(_DESCRIPTIONS)


def path(name: str) -> Path:
    """Return the absolute path of a case's master file. An unknown name raises KeyError."""
    return Path(__file__).resolve().parent / _known(name) / "Master.dss"


def describe(name: str) -> str:
    """Return one line about a case. An unknown name raises KeyError."""
    return _DESCRIPTIONS[_known(name)]


def _known(name: str) -> str:
    if name not in _DESCRIPTIONS:
        raise KeyError(f'There is no bundled case "{name}". Choose from: {", ".join(_DESCRIPTIONS)}.')
    return name
