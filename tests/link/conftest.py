import numpy as np
import pytest

from byzantine_sim.link.interception import Interception, Knowledge
from byzantine_sim.numerics.vectors import read_only
from byzantine_sim.server.aggregation import Mean
from byzantine_sim.server.domains import Ball
from byzantine_sim.server.master import Recipe
from byzantine_sim.server.optimizers import NSM
from byzantine_sim.server.steps import Constant


@pytest.fixture(scope="session")
def view():
    """A round as the adversary sees it, with nothing in it that can be written to."""

    def make(messages, hit, x=(1.0, 1.0), optimum=(4.0, 5.0), round=1, state=None, dtype=float):
        messages, x, optimum = (read_only(np.array(a, dtype)) for a in (messages, x, optimum))
        recipe = Recipe(
            stages=(Mean(),), names=("mean",), f=0, optimizer=NSM(), step=Constant(), domain=Ball()
        )
        return Interception(
            known=Knowledge(
                server=recipe, workers=len(messages), start=0 * x, optimum=optimum, reach=40.0
            ),
            direction="up",
            round=round,
            x=x,
            gamma=0.5,
            messages=messages,
            workers=np.arange(len(messages)),
            hit=read_only(np.array(hit, bool)),
            gradient=read_only(messages.mean(axis=0)),
            state={} if state is None else state,
            poisoned=read_only(-2 * messages[np.array(hit, bool)]),
            rehearse=lambda forged: x - forged.astype(dtype),
            probe=lambda forged: messages.mean(axis=0) + forged.mean(axis=0).clip(-1, 1),
        )

    return make
