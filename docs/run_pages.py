"""Run the manual's code, and write its printed outputs and its pictures.

    python docs/run_pages.py                    # every page, as `make pictures` does
    python docs/run_pages.py docs/tutorial.md   # only the pages named

A page's Python blocks run in order, in one namespace. What a block prints goes into a `text` block
below it. Below that, the page needs one image for each figure that the block draws, such as
`![The forecast](pictures/tutorial-forecast.png)`, and the figure is saved under that name.
"""

import argparse
import hashlib
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL import Image
from PIL.PngImagePlugin import PngInfo

ROOT = Path(__file__).resolve().parent.parent
PICTURES = ROOT / "docs" / "pictures"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

IMAGE = re.compile(r"!\[[^\]]*\]\(([^)]*)\)")
_BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?P<images>(?:\n!\[[^\]]*\]\([^)]*\)\n)*)",
    re.MULTILINE | re.DOTALL,
)
_DOTS_PER_INCH = 90
_COLOURS = 128
# The PNG text field that says which code drew a picture.
_STAMP_FIELD = "Source"


@dataclass(frozen=True)
class Block:
    """A block of code, with the output and the images that its page shows below it."""

    code: str
    output: str
    images: str  # their Markdown
    pictures: list[Path]  # their files


@dataclass(frozen=True)
class Result:
    """What a block printed and drew when it ran."""

    output: str
    figures: list[Figure]


def read_blocks(page: Path) -> list[Block]:
    blocks = []
    for match in _BLOCK.finditer(page.read_text("utf-8")):
        block = Block(
            code=match["code"],
            output=match["output"] or "",
            images=match["images"],
            pictures=[page.parent / link for link in IMAGE.findall(match["images"])],
        )
        blocks.append(block)
    return blocks


def run_blocks(page: Path) -> Iterator[tuple[Block, Result]]:
    """Run a page's blocks in order. Each must draw as many figures as the page shows for it."""
    namespace: dict[str, object] = {"__name__": "__main__"}
    plt.close("all")
    for number, block in enumerate(read_blocks(page), start=1):
        # Replacing print, rather than the standard output, leaves out progress bars.
        printed = io.StringIO()
        namespace["print"] = partial(print, file=printed)
        exec(compile(block.code, f"{page.name}, block {number}", "exec"), namespace)

        figures = [plt.figure(label) for label in plt.get_fignums()]
        if len(figures) != len(block.pictures):
            raise ValueError(
                f"Block {number} of {page.name} draws {len(figures)} figure(s), but "
                f"{len(block.pictures)} image(s) follow it. Give each figure one image."
            )
        yield block, Result(output=printed.getvalue(), figures=figures)
        plt.close("all")


def code_stamp(page: Path) -> str:
    """A hash of all the code on a page."""
    code = "".join(block.code for block in read_blocks(page))
    return hashlib.sha256(code.encode()).hexdigest()


def picture_stamp(picture: Path) -> str | None:
    """The `code_stamp` of the page that drew a picture, or None if this script did not save it."""
    with Image.open(picture) as image:
        return image.info.get(_STAMP_FIELD)


def _save(figure: Figure, picture: Path, stamp: str) -> None:
    """Save a figure with a palette of colours, which makes the file several times smaller."""
    full_colour = io.BytesIO()
    figure.savefig(full_colour, format="png", dpi=_DOTS_PER_INCH, bbox_inches="tight")
    image = Image.open(full_colour).convert("RGB")
    # The default method shifts the colours of thin lines, which have few pixels.
    image = image.quantize(_COLOURS, method=Image.Quantize.MAXCOVERAGE)
    fields = PngInfo()
    fields.add_text(_STAMP_FIELD, stamp)
    picture.parent.mkdir(exist_ok=True)
    image.save(picture, optimize=True, pnginfo=fields)


def _as_markdown(block: Block, output: str) -> str:
    markdown = f"```python\n{block.code}```\n"
    if output:
        lines = "\n".join(line.rstrip() for line in output.splitlines())
        markdown += f"\n```text\n{lines}\n```\n"
    return markdown + block.images


def update(page: Path) -> None:
    """Run a page, save its pictures, and replace its outputs."""
    stamp = code_stamp(page)
    rewritten = []
    for block, result in run_blocks(page):
        for figure, picture in zip(result.figures, block.pictures, strict=True):
            _save(figure, picture, stamp)
        rewritten.append(_as_markdown(block, result.output))

    replacements = iter(rewritten)
    text = _BLOCK.sub(lambda _: next(replacements), page.read_text("utf-8"))
    page.write_text(text, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    pages = parser.parse_args().pages
    plt.switch_backend("Agg")
    for page in pages:
        if read_blocks(page):
            update(page)
            print(f"Updated {page}")


if __name__ == "__main__":
    main()
