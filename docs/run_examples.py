"""Run the `python` blocks of each page, and each notebook, in a folder and a process of its own."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]


def run_page(page, folder):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    script = Path(folder) / "example.py"
    script.write_text("\n".join(blocks))
    subprocess.run([sys.executable, script], cwd=folder, check=True, stdout=subprocess.DEVNULL)


def run_notebook(path, folder):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}}).execute()


if __name__ == "__main__":
    everything = [
        ROOT / "README.md",
        *ROOT.glob("docs/*.md"),
        *ROOT.glob("example_notebooks/*.ipynb"),
    ]
    for path in map(Path, sys.argv[1:] or sorted(everything)):
        print(path.name, flush=True)
        with tempfile.TemporaryDirectory() as folder:
            (run_page if path.suffix == ".md" else run_notebook)(path, folder)
