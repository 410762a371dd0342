"""The ``byzantine-sim`` command."""

from byzantine_sim.cli.commands import app


def main() -> None:
    app(prog_name="byzantine-sim")
