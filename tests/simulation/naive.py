"""The simulator once more, as the documentation has it: least squares, one message at a time.

It shares no code with the product and draws nothing. ``s`` is a scenario with dotted keys, and
``draws[kind][t - 1][worker]`` says who is asked, hit, lost or delayed in round t.
"""

import math
import statistics
from collections import Counter, defaultdict
from types import SimpleNamespace

import numpy as np

NEEDS = {"krum": 3, "multi-krum": 3}  # n ≥ 2f + this
NEEDS |= dict.fromkeys(["trimmed-mean", "mean-around-median", "cge", "nnm", "arc"], 1)


class Refused(Exception):
    """The rule cannot serve the scenario's f."""


def norm(v):
    return math.hypot(*v)


def unit(v):
    return v / norm(v) if v.any() else v


def clip(v, radius):
    return v if norm(v) <= radius else radius * unit(v)


def finite(v):
    return np.isfinite(v).all()


def mean(rows, weights=None):
    weights = weights or [1] * len(rows)
    return sum(weight / sum(weights) * row for weight, row in zip(weights, rows, strict=True))


def least(scores, k):
    return sorted(range(len(scores)), key=lambda i: scores[i])[:k]


def project(domain, x):
    if domain["name"] == "unconstrained":
        return x
    if domain["name"] == "ball":
        return clip(x, domain["radius"])
    x = np.full_like(x, mean(x)) if domain["name"] == "diagonal" else x
    return np.clip(x, domain["low"], domain["high"])


def objective(s, shards, workers):
    """The loss of these workers, on the scale of all samples, and its minimiser if it has one."""
    sizes = [len(y) for _, y in shards]
    votes = {i: 1 if s["workers.weighting"] == "uniform" else sizes[i] for i in workers}
    roots = {i: math.sqrt(votes[i] / sum(votes.values()) * sum(sizes) / sizes[i]) for i in workers}
    a, y = (np.concatenate([roots[i] * shards[i][k] for i in workers]) for k in (0, 1))
    best, rate = np.linalg.lstsq(a, y, rcond=None)[0], np.linalg.norm(a, 2) ** -2
    moved = math.inf
    while moved > 1e-14:
        last, best = best, project(s["server.domain"], best - rate * a.T @ (a @ best - y))
        moved = norm(best - last)
    unique = np.linalg.matrix_rank(a) == a.shape[1]
    return lambda x: np.sum((y - a @ x) ** 2), best if unique else best * np.nan


def allowed(stages, n):
    """The largest f that n rows allow, which is negative if they allow none."""
    return min([n - 1] + [(n - NEEDS[s["name"]]) // 2 for s in stages if s["name"] in NEEDS])


def always_hit(s):
    given, n = s.get("link.always", 0), s["workers.count"]
    return set(range(n - given, n) if isinstance(given, int) else given)


class Tracker:
    """docs/tracking.md, one link at a time."""

    def __init__(self, radius=None):
        self.radius, self.links, self.medians, self.scale = radius, {}, [], 0

    def __call__(self, messages, gamma):
        """From a round's messages by worker, the rows by worker."""
        sizes = [norm(u) for u in messages.values() if u.any()]
        if self.radius is None and sizes and len(self.medians) < 200:
            self.medians.append(statistics.median_low(sizes))
            before, self.scale = self.scale, statistics.median_low(self.medians)
            for link in self.links.values() if self.scale < before else ():
                link.m = clip(link.m, self.scale * link.travel)
        rows = {i: link.m for i, link in self.links.items()}
        for i, u in messages.items():
            link = self.links.setdefault(i, SimpleNamespace(m=0 * u, k=0, share=0.25, travel=0))
            tau = self.scale * link.share if self.radius is None else self.radius * gamma
            gap = norm(u - link.m)
            rows[i] = u if gap <= 6 * tau else link.m + clip(u - link.m, 6 * tau)
            link.m = u if gap <= tau else link.m + clip(u - link.m, tau)
            link.k, link.travel = link.k + 1, link.travel + link.share
            if gap:
                link.share *= math.exp(min(0.1, 20 / link.k) * ((gap > 2.5 * tau) - 0.6))
            link.share = max(link.share, 0.25 / link.k)
            if self.radius is not None:
                rows[i] = link.m
        return dict(sorted(rows.items()))


def seldom_exceeded(count, asked, always, exposed, p):
    """Go through how many liars and exposed workers are asked, and how many of those are hit."""
    odds = [0] * (asked + 1)
    for a in range(min(always, asked) + 1):
        for b in range(min(exposed, asked - a) + 1):
            others = math.comb(count - always - exposed, asked - a - b)
            chance = math.comb(always, a) * math.comb(exposed, b) * others / math.comb(count, asked)
            for k in range(b + 1):
                odds[a + k] += chance * math.comb(b, k) * p**k * (1 - p) ** (b - k)
    return next(f for f in range(asked + 1) if sum(odds[f + 1 :]) <= 0.01)


def choose_f(s, asked, fixed, forgeable):
    stages, f = s["server.aggregate"], s["server.f"]
    always = always_hit(s) & set(forgeable)
    if stages[0]["name"] == "track":  # f is then of all the links, and of the liars among them
        asked, fixed = s["workers.count"], always if fixed is None else fixed
    most, uses_f = allowed(stages, asked), any(stage["name"] in NEEDS for stage in stages)
    if f == "auto" and fixed is None:
        p = 1 - (1 - s["link.p"]) ** 2 if s["link.direction"] == "both" else s["link.p"]
        f = seldom_exceeded(s["workers.count"], asked, len(always), len({*forgeable} - always), p)
        f = min(f, most if uses_f else withstands(stages, asked, 0))
    elif f == "auto":
        f = seldom_exceeded(s["workers.count"], asked, len(fixed & forgeable), 0, 0)
        f = f if uses_f and asked == s["workers.count"] else min(f, most)
    if not 0 <= f <= most:
        raise Refused
    return f


def aggregate(stages, rows, weights, f, state):
    """The aggregate, and for a rule that selects, the rows that are part of what it kept."""
    n, rule, parts = len(rows), stages[-1], [{i} for i in range(len(rows))]
    for stage in stages[:-1]:
        if stage["name"] == "normalize":
            rows = [unit(row) for row in rows]
        elif stage["name"] == "nnm":
            near = [least([norm(row - other) for other in rows], n - f) for row in rows]
            rows = [mean([rows[i] for i in sorted(indices)]) for indices in near]
            parts = [set().union(*(parts[i] for i in indices)) for indices in near]
        else:
            radius = stage.get("radius", sorted(map(norm, rows))[-1 - 2 * f * (n - f) // n])
            rows = [clip(row, radius) for row in rows]
    ordered = np.sort(rows, axis=0)
    low, high = ordered[(n - 1) // 2], ordered[n // 2]
    match rule["name"]:
        case "mean":
            return mean(rows, weights), None
        case "median":
            return mean([low, high]), None
        case "trimmed-mean":
            return mean(ordered[f : n - f]), None
        case "majority-sign":
            return np.sign(np.sign(rows).sum(axis=0)), None
        case "mean-around-median":
            far = np.maximum(low - ordered, ordered - high)  # a rounded midpoint would break ties
            nearest = np.argsort(far, axis=0, kind="stable")[: n - f]
            return mean(np.take_along_axis(ordered, nearest, axis=0)), None
        case "centered-clipping":
            v = state.get("center", 0)
            for _ in range(rule["iterations"]):
                v = state["center"] = v + mean([clip(row - v, rule["radius"]) for row in rows])
            return v, None
        case "cge":
            kept = least([norm(row) for row in rows], n - f)
        case "krum" | "multi-krum":
            scores = [norm(sorted(norm(a - b) for b in rows)[1 : n - f - 1]) for a in rows]
            kept = least(scores, 1 if rule["name"] == "krum" else n - f)
    return mean([rows[i] for i in kept]), set().union(*(parts[i] for i in kept))


def withstands(stages, n, f):
    *before, rule = (stage["name"] for stage in stages)
    limit = 0 if rule == "mean" else f if rule in NEEDS else (n - 1) // 2
    for name in reversed(before):
        if name == "nnm":
            limit = min(limit, f)
        elif rule == "mean":
            limit = max(limit, f if name == "arc" else (n - 1) // 2)
    return min(limit, f) if "nnm" in before else limit


def overrun(stages, bad, weights, f):
    names = {stage["name"] for stage in stages}
    outnumbered = sum(bad) > withstands(stages, len(bad), f)
    if "mean" in names and names & {"normalize", "clip", "arc"}:
        outweighed = 2 * np.dot(bad, weights) >= sum(weights)
        return outweighed or (outnumbered and bool(names & set(NEEDS)))
    return outnumbered


def direction(name, h, state):
    if name in ("gd", "nsm", "sign"):
        return {"gd": h, "nsm": unit(h), "sign": np.sign(h)}[name]
    k = state["steps"] = state.get("steps", 0) + 1
    m = state["m"] = 0.9 * state.get("m", 0) + (h if name == "nag" else 0.1 * h)
    decay = 0.99 if name == "rmsprop" else 0.999
    v = state["v"] = decay * state.get("v", 0) + (1 - decay) * h * h
    if name in ("nag", "rmsprop"):
        return h + 0.9 * m if name == "nag" else h / (np.sqrt(v) + 1e-8)
    if name == "amsgrad":
        v = state["top"] = np.maximum(state.get("top", 0), v)
    return m / (1 - 0.9**k) / (np.sqrt(v / (1 - decay**k)) + 1e-8)


def forge(attack, own, past, view):
    """What is sent in place of ``own``. ``past`` holds this link's originals by round."""
    if callable(attack):
        return attack(view)
    match attack["name"]:
        case "reverse":
            return -attack["scale"] * view.g
        case "sign-flip":
            return -attack["scale"] * own
        case "constant":
            return np.full_like(own, attack["value"])
        case "away":
            way = view.optimum - view.x if (view.optimum != view.x).any() else np.ones_like(own)
            return attack.get("norm", view.diameter / view.gamma) * unit(way)
        case "ipm":
            return -attack["epsilon"] * mean(view.untouched)
        case "alie":
            spread = np.std(view.untouched, axis=0, ddof=1) if len(view.untouched) > 1 else 0
            return mean(view.untouched) + attack["z"] * spread
        case "replay":
            old = [t for t in past if t <= view.round - attack["age"]]
            return past[max(old)] if old else np.zeros_like(own)
        case "drop":
            return None


def simulate(s, shards, start, draws):
    """Yield a record of round 0 and of each round after it."""
    n, sizes = len(shards), [len(y) for _, y in shards]
    everyone, stolen, fixed = set(range(n)), s["link.stolen_keys"], None
    stolen = set(range(stolen) if isinstance(stolen, int) else stolen)
    forgeable = stolen if s["link.authenticate"] else everyone
    if s.get("link.scope", "fixed") == "fixed":
        fixed = set(s.get("link.workers") or range(n - round(s["link.p"] * n), n))
    elif always_hit(s) and not s["link.p"]:
        fixed = always_hit(s)
    liars = always_hit(s) or fixed
    quorum = max(1, round(s["workers.participation"] * n))
    planned_f = choose_f(s, quorum, fixed, forgeable)
    weights = sizes if s["workers.weighting"] == "fedavg" else [1] * n
    stages, domain, attack = s["server.aggregate"], s["server.domain"], s["link.attack"]
    goals = {"": objective(s, shards, everyone)}
    if liars is not None and liars != everyone:
        goals["honest_"] = objective(s, shards, everyone - liars)
    tracker, counted = None, True
    if stages[0]["name"] == "track":
        tracker, stages = Tracker(stages[0].get("radius")), stages[1:]
        exposed = fixed if fixed is not None else everyone if s["link.p"] else set()
        harmless = attack == {"name": "drop"} or (
            not callable(attack) and not finite(attack.get("value", 0))
        )
        counted = harmless or not exposed & forgeable
    x, optimum, beta = start, goals[""][1], s["workers.momentum"]
    if "low" in domain:
        diameter = (domain["high"] - domain["low"]) * math.sqrt(len(x))
    else:
        diameter = 2 * domain.get("radius", norm(x - optimum))
    momentum, poison = np.zeros((2, n, len(x)))
    carried, arrivals, state = defaultdict(dict), defaultdict(list), {}

    def scores():
        record = {"x": x, "honest_loss": np.nan, "honest_distance_sq": np.nan}
        for key, (loss, best) in goals.items():
            record |= {key + "loss": loss(x), key + "distance_sq": np.sum((x - best) ** 2)}
        return record

    def hit(way, i):
        drawn = draws[way][t - 1][i] if fixed is None else i in fixed
        return drawn and s["link.direction"] in (way, "both")

    def carry(way, i, own):
        """One message through the link. The payload is None if it is dropped."""
        prefix, past = "DOWN_" if way == "down" else "", carried[way, i]
        past[t] = payload = own
        links[i].add(prefix + "SENT")
        if hit(way, i):
            links[i].add(prefix + "CORRUPTED")
            payload = forge(attack, own, past, view)
        if payload is None or (way == "up" and draws["lost"][t - 1][i]):
            links[i].add(prefix + "LOST")
            return None
        old_tag = hit(way, i) and not callable(attack) and attack["name"] == "replay"
        passes = i in forgeable or (np.array_equal(payload, own) and not old_tag)
        return SimpleNamespace(worker=i, round=t, row=payload, bad=hit(way, i), passes=passes)

    def work(i, model):
        (a, y), total = shards[i], 0
        for _ in range(s["workers.local_steps"]):
            gradient = sum(sizes) / len(y) * 2 * a.T @ (a @ model - y)
            model, total = model - s.get("workers.local_rate", gamma) * gradient, total + gradient
        return total * (n * len(y) / sum(sizes) if s["workers.weighting"] == "samples" else 1)

    yield scores() | {"planned_f": planned_f}
    for t in range(1, s["rounds"] + 1):
        power = {"constant": 0, "inverse-sqrt": 0.5, "inverse-time": 1}[s["server.step"]["name"]]
        gamma = s["server.step"]["gamma"] / t**power
        view = SimpleNamespace(x=x, round=t, gamma=gamma, optimum=optimum, diameter=diameter)
        links, count = [set() for _ in shards], Counter()
        asked = [i for i in range(n) if draws["asked"][t - 1][i]]
        assert len(asked) == quorum
        originals, misled = {}, set()
        for i in asked:
            model = x
            if s["link.direction"] != "up":
                if (message := carry("down", i, x)) is None:
                    continue
                if not (message.passes and finite(model := message.row)):
                    links[i].add("DOWN_REJECTED")
                    continue
            term, forged = (1 - beta) * work(i, model), not np.array_equal(model, x)
            originals[i] = beta * momentum[i] + term
            if finite(originals[i]) or not forged:
                momentum[i], poison[i] = originals[i], beta * poison[i] + (term if forged else 0)
            if beta and norm(poison[i]) > norm(momentum[i] - poison[i]) and finite(originals[i]):
                links[i].add("POISONED")
            if hit("down", i) or "POISONED" in links[i]:
                misled.add(i)
        honest = [row for i, row in originals.items() if i not in misled]
        if originals:
            view.g = mean(list(originals.values()), [weights[i] for i in originals])
            untouched = [row for i, row in originals.items() if not hit("up", i)]
            view.untouched = untouched if len(untouched) > 1 else list(originals.values())
        for i, own in originals.items():
            if message := carry("up", i, own):
                message.bad = (message.bad or i in misled) and i in forgeable
                arrivals[t + draws["delay"][t - 1][i]].append(message)

        newest, malformed = {}, set()
        for message in arrivals.pop(t, []):  # oldest first
            if not (message.passes and finite(message.row)):
                count["rejected"] += 1
                links[message.worker].add("REJECTED")
                malformed |= {message.worker} if message.passes else set()
            elif t - message.round > s.get("server.max_staleness", math.inf):
                count["stale"] += 1
            else:
                count["stale"] += message.worker in newest
                newest[message.worker] = message
        used = [newest[i] for i in sorted(newest)]
        bad, votes = [m.bad for m in used], [weights[m.worker] for m in used]
        f = max(0, min(planned_f - len(malformed - set(newest)), allowed(stages, len(used))))
        record = {"bad": sum(bad), "f": f if used else np.nan, "f_exceeded": sum(bad) > f}
        record |= {"overrun": False, "admitted": np.nan, "angle": np.nan, "stale": count["stale"]}
        if used:
            rows = {m.worker: m.row for m in used}
            if tracker:
                rows = tracker(rows, gamma)
                f = planned_f - len(malformed - set(rows))
                f = record["f"] = max(0, min(f, allowed(stages, len(rows))))
            h, kept = aggregate(stages, list(rows.values()), [weights[i] for i in rows], f, state)
            kept = kept if counted and len(rows) == len(used) else None
            record["overrun"] = overrun(stages, bad, votes, f)
            if kept is not None:
                admitted = [used[k].worker for k in kept if bad[k]]
                record["admitted"] = len(admitted)
                for i in admitted:
                    links[i].add("ADMITTED")
            if originals and not misled and h.any() and view.g.any():
                record["angle"] = np.degrees(np.arccos(np.clip(unit(h) @ unit(view.g), -1, 1)))
            x = project(domain, x - gamma * direction(s["server.optimizer"], h, state))
        if not counted:
            record |= {"f_exceeded": np.nan, "overrun": np.nan}
        # Several messages of one worker can be rejected in a round, so that flag is not a count.
        flags = Counter(flag for link in links for flag in link if flag != "REJECTED")
        for key in ("sent", "corrupted", "rejected", "lost"):
            record[key] = count[key] + flags[key.upper()] + flags["DOWN_" + key.upper()]
        diverged = not finite(x) or (bool(honest) and not any(map(finite, honest)))
        yield record | scores() | {"links": links, "rows": len(used), "diverged": diverged}
        if diverged:
            return
