"""Interrupts a run, and finishes it from the checkpoint on disk."""

import pytest

import byzantine_sim as bs


def resumed(scenario, out, after=5, **overrides):
    """The first trial at its end. It fails unless the second run went on from a checkpoint."""

    def interrupt(score):
        if score.round >= after:
            raise KeyboardInterrupt

    often = {"engine.name": "inline", "engine.tasks": 1, "engine.checkpoint_seconds": 0}
    with pytest.raises(KeyboardInterrupt):
        bs.run(scenario, often, out=out, report=False, on_score=interrupt)
    assert list(out.glob(f"trials/*/checkpoint-{after}.npz"))
    rounds = []
    result = bs.run(
        scenario, overrides, out=out, report=False, on_score=lambda s: rounds.append(s.round)
    )
    assert result.trials[0].status == "finished", result.trials[0].error
    assert min(rounds) > after
    return result.trials[0]
