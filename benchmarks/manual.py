"""Runs the shell and Python examples of the README and the docs, as a reader would.

    python -m benchmarks.manual [PAGE ...]

Each page has a folder of its own under runs/manual, which is emptied first and keeps the files and pictures.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
PAGES = {page.stem: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
LEFT_OUT = {
    "pip install": "installs",
    "pytest": "runs the tests",
    "python -m benchmarks": "is a benchmark",
    "--device gpu": "needs a GPU",
    "--coordinator": "needs several hosts",
}


class Example(NamedTuple):
    language: str
    code: str

    @property
    def command(self) -> list[str]:
        return ["bash" if self.language == "sh" else sys.executable, "-c", self.code]


def examples(page: Path) -> Iterator[Example]:
    """Each shell command, and each whole block of Python."""
    for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        parts = block.replace("\\\n", "").splitlines() if language == "sh" else [block]
        yield from (Example(language, code) for code in parts if code.strip())


def follow(page: Path, folder: Path) -> int:
    """Runs a page's examples in order, and counts those that fail."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    failures = 0
    for example in examples(page):
        title = " ".join(example.code.split())[:90]
        if reasons := [reason for words, reason in LEFT_OUT.items() if words in example.code]:
            print(f"  left out    {title}  ({reasons[0]})", flush=True)
            continue
        start = time.monotonic()
        result = subprocess.run(example.command, cwd=folder, env=environment, capture_output=True, text=True)
        with (folder / "transcript.txt").open("a", encoding="utf-8") as transcript:
            print(f"$ {example.code}\n{result.stderr}{result.stdout}", file=transcript)
        verdict = "FAIL" if result.returncode else "warn" if "warning" in result.stderr.lower() else "pass"
        print(f"  {verdict} {time.monotonic() - start:4.0f} s {title}", flush=True)
        failures += result.returncode != 0
    return failures


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.manual", description=__doc__.partition("\n")[0])
    parser.add_argument("pages", nargs="*", metavar="PAGE", help=f"default: all of {', '.join(PAGES)}")
    names = parser.parse_args().pages or list(PAGES)
    if unknown := [name for name in names if name not in PAGES]:
        parser.error(f"there is no page '{unknown[0]}'; choose from {', '.join(PAGES)}")
    failures = 0
    for name in names:
        print(name, flush=True)
        failures += follow(PAGES[name], ROOT / "runs/manual" / name)
    print(f"\n{failures} failed." if failures else "\nAll that ran succeeded.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
