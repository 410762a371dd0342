"""Who is hit in the naive simulator: the scopes and the budget of docs/threat-model.md.

``s`` is a scenario with dotted keys, and ``draws`` is described in ``naive.py``.
"""

import csv
import math
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np

CHOOSERS = ("helpful", "longest", "rotating")


def scope_of(s):
    """The scope as a table. A function of the user's has the name "plug-in"."""
    scope = s.get("link.scope", "fixed")
    if callable(scope):
        return {"name": "plug-in", "choose": scope}
    return {"name": scope} if isinstance(scope, str) else scope


def always_hit(s):
    given, n = s.get("link.always", 0), s["workers.count"]
    return set(range(n - given, n) if isinstance(given, int) else given)


def groups_of(s):
    groups, n = s.get("workers.groups", []), s["workers.count"]
    if isinstance(groups, int):
        return [[i for i in range(n) if i // (n // groups) == k] for k in range(groups)]
    return groups


def target_groups(s):
    """The groups that the scope ``group`` can hit, by number."""
    groups = groups_of(s)
    return {k: set(groups[k]) for k in scope_of(s).get("only", range(len(groups)))}


def traced(s):
    """The trace's hits, as pairs of a round and a worker."""
    rows = csv.DictReader(Path(scope_of(s)["path"]).read_text().splitlines())
    return {
        (t, int(row["worker"]))
        for row in rows
        for t in range(int(row["round"]), int(row.get("last_round") or row["round"]) + 1)
    }


def fixed_links(s):
    """The links that the scope names in every round, if it never names any other."""
    n, name = s["workers.count"], scope_of(s)["name"]
    if name == "fixed":
        return set(s.get("link.workers") or range(n - round(s["link.p"] * n), n))
    if name in ("round", "message", "markov", "group") and always_hit(s) and not s["link.p"]:
        return always_hit(s)
    return None


def liars(s):
    """The links whose data the honest scores leave out, or None if there are no such scores."""
    exposed = sum(map(len, target_groups(s).values())) if scope_of(s)["name"] == "group" else None
    if exposed is not None and exposed < s["workers.count"] and s["link.p"] == 1:
        return always_hit(s).union(*target_groups(s).values())
    return always_hit(s) or fixed_links(s)


def exposed_links(s):
    """The links that can be hit at all."""
    name, everyone = scope_of(s)["name"], set(range(s["workers.count"]))
    if name == "fixed":
        return fixed_links(s)
    if name == "trace":
        return always_hit(s) | {i for _, i in traced(s)}
    if name == "plug-in" or (name in CHOOSERS and s.get("link.budget")):
        return everyone
    if not s["link.p"]:
        return always_hit(s)
    return always_hit(s).union(*target_groups(s).values()) if name == "group" else everyone


class Victims:
    """Chooses each round's hits, and keeps the accounts of the budget."""

    def __init__(self, s, draws):
        self.s, self.draws, self.scope = s, draws, scope_of(s)
        unlimited = dict.fromkeys(["per_round", "total", "in_a_row"], math.inf)
        self.limit = unlimited | s.get("link.budget", {})
        self.trace = traced(s) if self.scope["name"] == "trace" else set()
        self.spent, self.this_round, self.row = 0, [], Counter()
        self.chosen = 0  # in this round and both directions, beside the links of link.always
        self.bursts, self.turn = {}, Counter()
        self.events = set()  # which limits bound in this round, so that the test can count them

    def __call__(self, way, t, messages, view):
        """The workers whose ``messages`` are hit on this way."""
        s, name = self.s, self.scope["name"]
        if s["link.direction"] not in (way, "both"):
            return set()
        named = self.named_by_chance(way, t)  # the chains also move outside the attack's rounds
        if not (messages and s.get("link.start", 1) <= t <= s.get("link.stop", math.inf)):
            return set()
        hit = self.pay_at_random(way, t, self.allowed(always_hit(s) & set(messages)))
        free = self.allowed(set(messages) - hit)
        if name == "plug-in":
            chosen = self.ask_plug_in(messages, hit, free, view)
            assert chosen <= free
            assert len(chosen) <= self.left()
            return hit | self.pay(chosen)
        if name not in CHOOSERS:
            return hit | self.pay_at_random(way, t, named & free)
        most = self.left() if s.get("link.budget") or s["link.p"] else 0
        if s["link.p"]:
            most = min(most, round(s["link.p"] * view.asked) - self.chosen)
        ranked = sorted(sorted(free), key=lambda i: self.rank(way, i, messages[i], view))
        chosen = ranked[: min(most, len(ranked))]
        self.chosen += len(chosen)
        if chosen:
            self.turn[way] = chosen[-1] + 1
        return hit | self.pay(set(chosen))

    def end_round(self, used):
        for i in set(used) - set(self.this_round):
            self.row[i] = 0
        self.this_round, self.chosen, self.events = [], 0, set()

    def left(self):
        in_round = self.limit["per_round"] - len(self.this_round)
        return min(in_round, self.limit["total"] - self.spent)

    def allowed(self, workers):
        allowed = {i for i in workers if self.row[i] < self.limit["in_a_row"]}
        if allowed != workers:
            self.events.add("in_a_row used up")
        return allowed

    def pay(self, workers):
        self.spent += len(workers)
        self.this_round += workers
        self.row.update(workers)
        if workers and not self.left():
            spent_all = self.spent == self.limit["total"]
            self.events.add("total used up" if spent_all else "per_round used up")
        return workers

    def pay_at_random(self, way, t, candidates):
        """Take the product's random choice as the draw, if it is one that chance could make.

        Any other is replaced, so the two simulators then differ in this round's hits.
        """
        count = min(len(candidates), self.left())
        chosen = {i for i in candidates if self.draws["chosen", way][t - 1][i]}
        if 0 < count < len(candidates):
            self.events.add("random choice")
        return self.pay(chosen if len(chosen) == count else set(sorted(candidates)[:count]))

    def named_by_chance(self, way, t):
        """The links that chance, a list or a trace names, whatever the budget allows."""
        p, n, u = self.s.get("link.p"), self.s["workers.count"], self.draws["hits", way][t - 1]
        match self.scope["name"]:
            case "fixed":
                return fixed_links(self.s)
            case "trace":
                return {i for i in range(n) if (t, i) in self.trace}
            case "round":
                return set(range(n)) if u[0] < p else set()
            case "message":
                return {i for i in range(n) if u[i] < p}
            case "group":
                return {i for k, group in target_groups(self.s).items() if u[k] < p for i in group}
            case "markov":
                end = 1 / self.s["link.burst"]
                odds = {None: p, True: 1 - end, False: end * p / (1 - p)}
                for i in range(n):
                    self.bursts[way, i] = bool(u[i] < odds[self.bursts.get((way, i))])
                return {i for i in range(n) if self.bursts[way, i]}
        return set()

    def rank(self, way, i, message, view):
        """The lower, the sooner the message is hit."""
        if self.scope["name"] == "rotating":
            return (i - self.turn[way]) % self.s["workers.count"]
        if self.scope["name"] == "longest":
            return -math.hypot(*message)
        known = view.remembered.get(i, 0) if self.scope.get("news") else 0
        return -np.dot(message - known, view.x - view.optimum)

    def ask_plug_in(self, messages, hit, free, view):
        workers, left = list(messages), min(self.left(), len(free))
        total = self.limit["total"] - self.spent
        budget = SimpleNamespace(
            left=left,
            total=None if total == math.inf else total,
            allowed=np.array([i in free for i in workers]),
            best=lambda rows: np.array([k for k in rows if workers[k] in free][:left], int),
        )
        answer = self.scope["choose"](intercepted(view, messages, hit, budget=budget))
        answer = np.array([] if answer is None else answer)
        chosen = np.array(workers)[answer] if answer.dtype == bool else answer
        return set(chosen.tolist()) & set(workers)


def intercepted(view, messages, hit, **more):
    """What a plug-in sees of a round's messages."""
    return SimpleNamespace(
        **vars(view),
        workers=np.array(list(messages)),
        messages=np.array(list(messages.values())),
        hit=np.array([i in hit for i in messages]),
        **more,
    )
