"""Write the synthetic feeders `urban404`, `rural41` and `suburban`. Needs only the standard library."""

from __future__ import annotations

import argparse
from pathlib import Path

import rural
import suburban
import urban


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    bundled = Path(__file__).resolve().parents[2] / "dsscases"
    parser.add_argument("--out", type=Path, default=bundled, help="default: the checkout's dsscases folder")
    out = parser.parse_args().out
    for name, texts in (("urban404", urban.build()), ("rural41", rural.build()), ("suburban", suburban.build())):
        (out / name).mkdir(parents=True, exist_ok=True)
        for file, text in texts.items():
            (out / name / file).write_text(text, encoding="ascii", newline="\n")
        print(f"Wrote {out / name}")


if __name__ == "__main__":
    main()
