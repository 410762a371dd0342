"""The adversary's second link stage: forging, dropping or holding the messages that are hit."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from byzantine_sim.link.authentication import Direction, Keys
from byzantine_sim.link.fates import DROPPED, Fates
from byzantine_sim.link.interception import Attack, Interception, Knowledge, Poisoner, Recording
from byzantine_sim.link.link_stage import LinkStage, LinkState, Round
from byzantine_sim.link.messages import Flag, Mark
from byzantine_sim.numerics.vectors import Array
from byzantine_sim.server.master import Master
from byzantine_sim.stages.parcel import Parcel
from byzantine_sim.stages.sizes import Sizes


class Tamper(LinkStage):
    """Replace the hit messages with what the attack sends, and mark them as ``forged``.

    A message that the attack holds gets the column ``held_for``, and waits in the stage `Delay`.
    The stage's state is the attack's own. ``open_links`` are those on which a forgery passes
    authentication, and ``stolen`` holds their keys.
    """

    hostile = True

    def __init__(
        self,
        attack: Attack,
        direction: Direction,
        known: Knowledge,
        open_links: Array,
        stolen: Keys | None,
    ) -> None:
        self._attack = attack
        self._direction: Direction = direction
        self._known = known
        self._open = open_links
        self._stolen = stolen

    def __call__(self, parcel: Parcel, now: Round, state: LinkState) -> Parcel:
        attack, hit = self._attack, parcel.truth.pop("hit", None)
        if hit is None:
            if attack.observes:
                attack.observe(self.view(parcel, None, now, state))
            return parcel
        view = self.view(parcel, hit, now, state)
        victims = parcel.workers[hit]
        if now.poisoned is not None:
            view.poisoned = now.poisoned.rows[now.poisoned.workers.searchsorted(victims)]
        if attack.rehearses and self._direction == "up":
            view.server_state = now.broadcast.server_state
            view.rehearse, view.probe = self._rehearsals(parcel, hit, view.fates, now)
        forged = attack(view)
        delays, view.fates = view.fates.delays, Fates()
        if attack.observes:
            attack.observe(view)
        now.mark(victims, Flag.CORRUPTED)
        return self._tamper(parcel, hit, forged, delays, now, self._stolen)

    def bytes_needed(self, sizes: Sizes) -> int:
        traits = self._attack.traits
        needed = sizes.kept(traits.rounds_kept * sizes.message)
        needed += 3 * (traits.holds_for or 0) * sizes.parcel  # in flight, as for link.delay
        if isinstance(self._attack, Poisoner):  # the poisoned messages, and the hit ones among them
            needed += 2 * sizes.parcel
        return needed

    def view(self, parcel: Parcel, hit: Array | None, now: Round, state: LinkState) -> Interception:
        """What the attack is shown of a round."""
        return now.view(self._known, self._direction, parcel, hit, state)

    def _tamper(
        self,
        parcel: Parcel,
        hit: Array,
        forged: Array | Recording | None,
        delays: Array | None,
        now: Round,
        keys: Keys | None,
    ) -> Parcel:
        """Give each hit message its fate. ``delays`` are as in `Fates`."""
        if forged is not None and delays is None:
            self._forge(parcel, hit, forged, now.number, keys)
            return parcel
        delays = np.zeros(len(hit), int) if delays is None else delays
        dropped, rest = delays == DROPPED, hit & (delays == 0)
        if forged is None:
            dropped |= rest
        elif rest.any():
            assert not isinstance(forged, Recording)
            for_all_hit = forged.ndim == 2 and len(forged) == np.count_nonzero(hit)
            self._forge(
                parcel, rest, forged[rest[hit]] if for_all_hit else forged, now.number, keys
            )
        if (held := delays > 0).any():
            now.mark(parcel.workers[held], Mark.HELD)
            parcel.columns["held_for"] = delays
        now.mark(parcel.workers[dropped], Mark.DROPPED)
        return now.lose(parcel, dropped)

    def _forge(
        self, parcel: Parcel, hit: Array, forged: Array | Recording, t: int, keys: Keys | None
    ) -> None:
        """Put the forged rows in the parcel. They keep their old tags, unless the key is stolen.

        This is the one stage that writes to the rows in place, which saves a copy of them all.
        """
        rows, taped_tags = forged if isinstance(forged, Recording) else (forged, None)
        if not parcel.rows.flags.writeable:
            parcel.rows = parcel.rows.copy()
        parcel.rows[hit] = rows
        parcel.truth["forged"] = hit
        if keys is None:
            return
        tags = parcel.columns["tag"] = parcel.columns["tag"].copy()
        if taped_tags is not None:
            tags[hit] = taped_tags
        keyed = hit & self._open[parcel.workers]
        tags[keyed] = keys.sign(self._direction, parcel.take(keyed), t)

    @cached_property
    def _server(self) -> Master:
        return Master(self._known.server, self._known.start)

    def _rehearsals(
        self, parcel: Parcel, hit: Array, fates: Fates, now: Round
    ) -> tuple[Callable[[Array], Array], Callable[[Array], Array | None]]:
        """Make the functions that say where the server would step, and what its aggregate would be,
        if a forgery were sent. The messages that are dropped or held by then stay so.
        """
        server, server_state = self._server, now.broadcast.server_state
        assert server_state is not None

        def probe(forged: Array | None) -> Array | None:
            copy = Parcel(parcel.rows.copy(), parcel.workers, {**parcel.columns}, {**parcel.truth})
            rehearsal, forged = now.rehearsal(), None if forged is None else np.asarray(forged)
            arrived = rehearsal.carry(
                self._tamper(copy, hit, forged, fates.delays, rehearsal, None)
            )
            authentic = None
            if "tag" in arrived.columns:  # the adversary cannot verify tags, and need not
                forgeries = arrived.truth.get("forged", np.zeros(len(arrived.rows), bool))
                authentic = ~forgeries | self._open[arrived.workers]
            server.restore(server_state)
            ages = arrived.ages(now.number)
            aggregate = server.update(arrived.rows, arrived.workers, authentic, ages)[1]
            return None if aggregate is None else aggregate.vector

        def rehearse(forged: Array | None) -> Array:
            probe(forged)
            return server.x

        return rehearse, probe
