"""Run the manual's examples, and check the outputs and pictures that it shows of them.

    python docs/run_examples.py [--update] [PAGE...]

Each page and each notebook runs in a folder and a process of its own. On a page:

- The `python` and `console` blocks run in order. They share the folder, and the `python` blocks
  share their names. Other blocks, such as `bash` and `{code-block} python`, are only shown.
- An `output` block holds what the example above it prints. `...` stands for any text.
- A picture is the last figure that the example above it draws, or the last PNG file that its
  commands save. Several pictures are its last several.

`--update` writes the pictures, and any outputs that have changed, into the manual.
"""

import argparse
import contextlib
import doctest
import io
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import textwrap
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("example_notebooks/*.ipynb"))
BLOCK_OR_PICTURE = re.compile(
    r"^```(?P<kind>[^\n]*)\n(?P<text>.*?)^```|!\[(?P<alt>[^\]]*)\]\((?P<picture>[^)]+)\)",
    re.MULTILINE | re.DOTALL,
)
DOTS_PER_INCH = 100
MOST_PIXELS_WIDE = 1000
MOST_PICTURE_BYTES = 70_000


@dataclass
class Example:
    kind: str
    code: str
    line: int
    output: re.Match | None = None
    pictures: list[Path] = field(default_factory=list)


def find_examples(page):
    text, examples = page.read_text(), []
    for match in BLOCK_OR_PICTURE.finditer(text):
        line = text.count("\n", 0, match.start()) + 1
        if match["kind"] in ("python", "console"):
            examples.append(Example(match["kind"], match["text"], line))
        elif match["kind"] == "output" or match["picture"]:
            if not examples:
                sys.exit(f"{page}:{line}: No example comes before this output or picture.")
            if match["kind"]:
                examples[-1].output = match
            elif match["alt"]:
                examples[-1].pictures.append(page.parent / match["picture"])
            else:
                sys.exit(f"{page}:{line}: Say in the brackets what the picture shows.")
    return examples


def run_python(example, page, names):
    """Return what the example prints, and the figures that it shows as PNG files."""
    code = compile("\n" * example.line + example.code, page, "exec")  # With the page's line numbers
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, names)
    figures = []
    for number in plt.get_fignums() if example.pictures else ():
        figures.append(io.BytesIO())
        plt.figure(number).savefig(figures[-1], format="png", dpi=DOTS_PER_INCH)
    plt.close("all")
    return printed.getvalue(), figures


def run_console(example, page):
    """Return what the commands print, and the PNG files that they save."""
    earlier = set(Path().glob("*.png"))
    script = re.sub(r"^\$ ", "", example.code, flags=re.MULTILINE)
    done = subprocess.run(
        ["bash", "-e", "-c", script], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    if done.returncode:
        sys.exit(f"{page}:{example.line}: A command failed.\n{done.stdout}")
    return done.stdout, sorted(set(Path().glob("*.png")) - earlier, key=os.path.getmtime)


def save_picture(figure, path):
    """Save it with a palette, which takes a third of the room."""
    image = Image.open(figure).convert("RGB")
    image.thumbnail((MOST_PIXELS_WIDE, image.height), Image.Resampling.LANCZOS)
    image.quantize(255, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def is_shown_truly(shown, printed):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    return doctest.OutputChecker().check_output(shown, printed, flags)


def wrap_sentences(printed):
    """Wrap long lines to fit the page. Leave a table's rows, which have runs of spaces."""
    lines = [line.rstrip() for line in printed.splitlines()]
    lines = [textwrap.fill(s, 90) if len(s) > 100 and "  " not in s else s for s in lines]
    return "".join(f"{line}\n" for line in lines)


def run_page(page, folder, update):
    os.chdir(folder)
    text, names, changed, faults = page.read_text(), {"__name__": "__main__"}, [], []
    for example in find_examples(page):
        where = f"{page}:{example.line}:"
        if example.kind == "python":
            printed, figures = run_python(example, page, names)
        else:
            printed, figures = run_console(example, page)
        if example.output and not is_shown_truly(example.output["text"], printed):
            if update and "...\n" not in example.output["text"]:  # An extract is mended by hand.
                changed.append((example.output.span("text"), printed))
            else:
                faults.append(f"{where} The output has changed. It is now:\n{printed}")
        if len(figures) < len(example.pictures):
            faults.append(f"{where} This example does not draw the pictures under it.")
        for path, figure in zip(example.pictures[::-1], figures[::-1], strict=False):
            if update:
                save_picture(figure, path)
            if not path.exists() or path.stat().st_size > MOST_PICTURE_BYTES:
                faults.append(f"{where} {path.name} is absent, or over {MOST_PICTURE_BYTES} bytes.")
    for (start, end), printed in reversed(changed):
        text = text[:start] + wrap_sentences(printed) + text[end:]
    if changed:
        page.write_text(text)
    sys.exit("\n".join(faults) or None)


def run_notebook(path, folder, update):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}}).execute()


def find_unused_pictures():
    shown = {path for page in PAGES for each in find_examples(page) for path in each.pictures}
    return sorted(set(ROOT.glob("docs/images/*")) - shown)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES + NOTEBOOKS)
    parser.add_argument("--update", action="store_true", help="Write the pictures and outputs.")
    arguments = parser.parse_args()
    faults = [f"No page shows {path}." for path in find_unused_pictures()]
    for path in arguments.pages:
        print(path.name, flush=True)
        run = run_page if path.suffix == ".md" else run_notebook
        with tempfile.TemporaryDirectory() as folder:
            process = multiprocessing.get_context("spawn").Process(
                target=run, args=(path.resolve(), folder, arguments.update)
            )
            process.start()
            process.join()
        if process.exitcode:
            faults.append(f"{path.name} failed. If only its outputs changed, give --update.")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
