"""Runs the manual's Python blocks, and writes what each prints into a text block after it."""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
NEEDS_CUPY = DOCS / "gpu.md"
RUNNABLE = [page for page in PAGES if page != NEEDS_CUPY and "```python" in page.read_text(encoding="utf-8")]
_BLOCK = re.compile(r"(```python\n(.*?)```\n)(?:```text\n.*?```\n)?", re.DOTALL)


def with_outputs(page: Path, keeps_pictures: bool = False) -> str:
    """The blocks of one page share their variables, and a folder to write in."""
    names = {"__name__": "__main__"}

    def run(block: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], page.name, "exec"), names)
        lines = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return block[1] + f"```text\n{lines}```\n" * bool(lines)

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, contextlib.chdir(folder):
        text = _BLOCK.sub(run, page.read_text(encoding="utf-8"))
        for picture in Path().glob("*.png") if keeps_pictures else ():
            shutil.copy(picture, DOCS)
    return text


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:] if name != "--pictures"] or RUNNABLE:
        page.write_text(with_outputs(page, "--pictures" in sys.argv), encoding="utf-8")
