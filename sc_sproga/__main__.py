"""`python -m sc_sproga` is `sc-sproga`."""

from ._cli import main

main(prog_name="sc-sproga")
