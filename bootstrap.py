"""Set dgsim up in a virtual environment of its own, then run its demo, tests or linters, or build its manual.

    python bootstrap.py demo [--out DIR]
    python bootstrap.py test [pytest's arguments]
    python bootstrap.py lint
    python bootstrap.py docs

The tests marked slow are left out. Add -m "slow or not slow" to run them too, or -m slow to run only them.

It needs only Python 3.11 or later with pip. The environment is .venv beside this file, or the folder
that DGSIM_VENV names.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
EXTRAS = {"demo": "", "test": "[test]", "lint": "[test,lint]", "docs": "[docs]"}


def environment(extras: str) -> Path:
    """Return the environment's Python, installing first unless that is already done."""
    folder = Path(os.environ.get("DGSIM_VENV", ROOT / ".venv")).absolute()
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + f"{ROOT}{extras}".encode()).hexdigest()
    done = folder / f"installed-{wanted[:16]}"
    if not done.exists():
        print(f"Installing dgsim{extras} into {folder}; this takes a minute or two, once.", flush=True)
        if not any(folder.glob("installed-*")):
            venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "--editable", f".{extras}"], cwd=ROOT, check=True)
        done.touch()
    return python


def main() -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("dgsim needs Python 3.11 or later.")
    job, *more = sys.argv[1:] or [""]
    if job not in EXTRAS:
        sys.exit(__doc__)
    try:
        python = environment(EXTRAS[job])
    except subprocess.CalledProcessError:
        sys.exit("The installation failed; the lines above say why.")
    if job == "demo":
        return subprocess.run([python, "-m", "dgsim", "demo", *more]).returncode
    steps = {
        "test": [["pytest", "-n", "2", "-m", "not slow", *more]],
        "lint": [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"]],
        "docs": [["zensical", "build", "--strict", "--clean"]],
    }[job]
    return max(subprocess.run([python, "-m", *step], cwd=ROOT).returncode for step in steps)


if __name__ == "__main__":
    sys.exit(main())
