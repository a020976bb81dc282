"""Run the example notebooks, and save their outputs in them.

python -m validation.notebooks [--quick] [NAME ...]

With --quick nothing is saved, and a cell's `quick` metadata is run after it, to reduce the sizes.
"""

import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbclient
import nbformat

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("examples/*.ipynb"))


def run(path: Path, quick: bool) -> None:
    notebook, start = nbformat.read(path, 4), time.perf_counter()
    for cell in notebook.cells if quick else ():
        cell.source += f"\n{cell.metadata.get('quick', '')}".rstrip()
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, timeout=1800, record_timing=False)
    for cell in notebook.cells:
        errors = [each for each in cell.get("outputs", ()) if each.get("name") == "stderr"]
        if not quick and (warned := [each.text for each in errors if "Warning" in each.text]):
            sys.exit(f"{path.name} gives a warning that it does not discuss:\n{warned}")
        pictures = ("image/png" in each.get("data", {}) for each in cell.get("outputs", ()))
        if cell.cell_type == "code" and "lt.plot." in cell.source and not any(pictures):
            sys.exit(f"{path.name} shows no picture for:\n{cell.source}")
        if "outputs" in cell:  # progress bars mean nothing once they have stopped
            cell.outputs = [
                each for each in cell.outputs if each not in errors and not is_bar(each)
            ]
    if not quick:
        notebook.metadata = {
            "kernelspec": notebook.metadata.kernelspec,
            "language_info": {"name": "python"},
        }
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)


def is_bar(output) -> bool:
    return "application/vnd.jupyter.widget-view+json" in output.get("data", {})


if __name__ == "__main__":
    quick, names = "--quick" in sys.argv, [word for word in sys.argv[1:] if word != "--quick"]
    chosen = [path for path in NOTEBOOKS if not names or any(n in path.name for n in names)]
    if not chosen:
        sys.exit(f"No notebook has {names} in its name.")
    with ThreadPoolExecutor(2 if quick else 1) as pool:
        list(pool.map(lambda path: run(path, quick), chosen))
