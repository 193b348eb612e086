"""python -m itsqp_exp.analysis [output_dir=DIR] [study=NAME]

Draws the figures, tables and report into DIR/figures, from every study there or from the one named.
"""

import sys
from pathlib import Path

from itsqp_exp.cli_support import read_keys, run_command


def main() -> int:
    keys = read_keys(sys.argv[1:], {"output_dir": "outputs", "study": ""}, __doc__)
    from itsqp_exp.analysis.build import build_report

    build_report(Path(keys["output_dir"]).expanduser(), keys["study"] or None)
    return 0


if __name__ == "__main__":
    run_command(main)
