"""Where the examples put their pictures: the folder on the command line, or outputs/examples."""

import sys
from pathlib import Path

from matplotlib.figure import Figure


def save(figure: Figure, name: str) -> None:
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "outputs/examples")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"Picture: {folder / name}.png")
