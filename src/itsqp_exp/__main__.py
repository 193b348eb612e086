"""python -m itsqp_exp [-m] [+experiment=NAME] KEY=VALUE ..."""

from itsqp_exp.cli_support import collect_garbage_less, run_command
from itsqp_exp.runner.interrupts import exit_on_signals

if __name__ == "__main__":
    exit_on_signals()  # Before the slow imports, so that Ctrl-C is quiet during them too.
    collect_garbage_less()
    from itsqp_exp.runner.app import main

    run_command(main)
