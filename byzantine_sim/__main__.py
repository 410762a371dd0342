"""``python -m byzantine_sim``, the same as ``byzantine-sim``."""

from byzantine_sim.cli import main

if __name__ == "__main__":
    main()
