"""Run the examples in the manual's pages, and write their outputs and pictures into the pages.

python -m experiments.pages [PAGE.md ...]    # By default, the gallery.

A page's `python` and `sh` blocks run in order, in one process, in a folder that holds a copy of
`models`. A `python` block whose first line is `# name.py` is saved under that name instead.
A `text` block right after a block shows its standard output, and a line `...` there stands for any
lines. A picture that the page shows is replaced by the file of that name that the examples save.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]
GALLERY = ROOT / "docs" / "gallery"
ELLIPSIS = "..."
RELATIVE_TOLERANCE = 1e-3
ROUNDING_ERROR = 1e-6  # A number below this, such as a closed gap, is as good as zero.
_TIMEOUT_SECONDS = 240
_END_OF_BLOCK = "<end of block>"
# On more than four cores SDDP makes other passes, and so would print other numbers.
_PREAMBLE = """import os, random, subprocess
if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) > 4:
    os.sched_setaffinity(0, random.sample(sorted(os.sched_getaffinity(0)), 4))
"""

_CONTENT = r"(?:(?!```).*\n)*"
_EXAMPLE = re.compile(
    rf"^```(?P<language>python|sh)\n(?P<code>{_CONTENT})```"
    rf"(?:\s*^```text\n(?P<shown>{_CONTENT})```)?",
    re.MULTILINE,
)
_PICTURE = re.compile(r"!\[[^\]]*\]\(([^)]+)\)")
_NUMBER = re.compile(r"((?:(?<!\w)-)?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)")
_TIMING = re.compile(r"\d[\d.,]* ?(?:ms|s|seconds?)\b")


@dataclass(frozen=True)
class Output:
    """What a page shows under an example, where in its text that is, and what was printed."""

    shown: str
    span: tuple[int, int]
    printed: str


def has_examples(text: str) -> bool:
    return _EXAMPLE.search(text) is not None


def pictures(text: str) -> list[Path]:
    """The pictures that a page shows, relative to its folder."""
    return [Path(target) for target in _PICTURE.findall(text)]


def run_examples(text: str, folder: Path) -> tuple[list[Output], str]:
    """Run a page's examples in an empty folder. Return its outputs, and all that was printed."""
    shutil.copytree(ROOT / "models", folder / "models")
    examples, script = list(_EXAMPLE.finditer(text)), [_PREAMBLE]
    for example in examples:
        code = example["code"]
        if example["language"] == "sh":
            script.append(f"subprocess.run(['sh', '-ec', {code!r}], check=True)")
        elif named := re.match(r"# (\w+\.py)\n", code):
            (folder / named[1]).write_text(code, encoding="utf-8")
        else:
            script.append(code)
        script.append(f"print({_END_OF_BLOCK!r}, flush=True)")
    (folder / "examples.py").write_text("\n".join(script), encoding="utf-8")
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONUTF8": "1",
    }
    done = subprocess.run(
        [sys.executable, "examples.py"],
        cwd=folder,
        env=environment,
        input="",
        capture_output=True,
        encoding="utf-8",
        timeout=_TIMEOUT_SECONDS,
    )
    if done.returncode:
        raise RuntimeError(f"An example failed.\n{done.stderr}")
    by_block = done.stdout.split(f"{_END_OF_BLOCK}\n")[:-1]
    outputs = [
        Output(example["shown"], example.span("shown"), printed)
        for example, printed in zip(examples, by_block, strict=True)
        if example["shown"] is not None
    ]
    return outputs, done.stdout


def matches(shown: str, printed: str) -> bool:
    """Whether two outputs agree, but for spacing, timings, last digits and lines left out."""
    lines = _lines(printed)
    reached = {0}  # How many printed lines the shown ones so far can stand for.
    for line in _lines(shown):
        if line == ELLIPSIS:
            reached = set(range(min(reached, default=len(lines) + 1), len(lines) + 1))
        else:
            reached = {at + 1 for at in reached if at < len(lines) and _same_line(line, lines[at])}
    return len(lines) in reached


def _lines(output: str) -> list[str]:
    """The lines that are not blank, with single spaces and without their timings."""
    lines = _TIMING.sub("some seconds", output).splitlines()
    return [" ".join(line.split()) for line in lines if line.strip()]


def _same_line(shown: str, printed: str) -> bool:
    first, second = _NUMBER.split(shown), _NUMBER.split(printed)  # Words and numbers, in turn.
    return first[::2] == second[::2] and all(map(_same_number, first[1::2], second[1::2]))


def _same_number(shown: str, printed: str) -> bool:
    """Whether they differ by at most the tolerance, or by one in the last decimal of both."""
    first, second = (float(number.replace(",", "")) for number in (shown, printed))
    decimals = {len(number.partition(".")[2]) for number in (shown, printed)}
    rounded_alike = len(decimals) == 1 and "." in shown and "e" not in shown
    last_digit = 10.0 ** -decimals.pop() if rounded_alike else 0
    return abs(first - second) <= max(last_digit, RELATIVE_TOLERANCE * abs(first)) + ROUNDING_ERROR


def remake(page: Path) -> None:
    """Write a page's outputs and pictures again. An abridged output stays while it matches."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        outputs, _ = run_examples(text, Path(folder))
        for picture in pictures(text):
            if (made := Path(folder, picture.name)).exists():
                shutil.copyfile(made, page.parent / picture)
    for output in reversed(outputs):
        if ELLIPSIS not in _lines(output.shown) or not matches(output.shown, output.printed):
            start, end = output.span
            text = text[:start] + output.printed + text[end:]
    page.write_text(text, encoding="utf-8", newline="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=sorted(GALLERY.glob("*.md")))
    for page in parser.parse_args().pages:
        print(page.name, flush=True)
        remake(page)


if __name__ == "__main__":
    main()
