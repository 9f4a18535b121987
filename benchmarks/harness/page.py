"""The generated blocks of the manual's page."""

import contextlib
import re
import time
from collections.abc import Iterator
from pathlib import Path

_BLOCK = re.compile(r"(<!-- begin (\w+) -->\n).*?(<!-- end \2 -->)", re.DOTALL)
_PATIENCE_SECONDS = 10


def block_names(page: Path) -> list[str]:
    return [x[2] for x in _BLOCK.finditer(page.read_text(encoding="utf-8"))]


def write_block(page: Path, name: str, text: str) -> None:
    """Replace what stands between the markers of `name`, and nothing else."""

    def replace(block: re.Match) -> str:
        # Markdown needs blank lines to tell a table from a comment.
        return f"{block[1]}\n{text}\n\n{block[3]}" if block[2] == name else block[0]

    with _locked(page):
        if block_names(page).count(name) != 1:
            raise ValueError(f"{page} must have exactly one block named {name}.")
        draft = page.with_suffix(".draft")
        content = _BLOCK.sub(replace, page.read_text(encoding="utf-8"))
        draft.write_text(content, encoding="utf-8")
        draft.replace(page)


@contextlib.contextmanager
def _locked(page: Path) -> Iterator[None]:
    """Or two runs that overlap could undo each other's blocks."""
    lock, deadline = page.with_suffix(".lock"), time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            lock.touch(exist_ok=False)
            break
        except FileExistsError:
            if time.monotonic() > deadline:
                raise TimeoutError(f"Delete {lock} if no other run holds it.") from None
            time.sleep(0.01)
    try:
        yield
    finally:
        lock.unlink()
