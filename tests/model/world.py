"""An engine beside a naive model of it. Each step does one thing to both, and compares them.

The model keeps only the inserted facts and the definitions, and asks `naive` for everything else.
It also predicts the firing order: each callback asserts that its match is the one due next. `STEPS`
gives the weight with which each step is drawn.
"""

import asyncio
import itertools
import shutil
import tempfile
import warnings
import weakref
from collections import Counter
from contextlib import closing, suppress

import attrs
import pytest
from support import Clock, force, lower_thresholds

from model import naive, programs
from model.programs import CLASSES, PAIRS, VALUES, Keyed, Writer, random_fact, same, to_engine
from model.proofs import check_proof
from rete import ConditionError, Engine, FactError, RuleError, RuleSet, V


class Abort(Exception):
    """Raised on purpose, to roll back a transaction or a callback."""

    pass


class Conflict(Exception):
    """A modify cannot be made, in the model."""


@attrs.frozen
class Inserted:
    """An inserted fact, with the ticks at which it was `born` and each field last `changed`.

    `due` is the time at which the fact expires, if it has a time to live.
    """

    fact: object
    born: int
    changed: dict = attrs.Factory(dict)
    due: object = None


@attrs.define(eq=False)
class ModelRule:
    conditions: list
    salience: int
    seniority: int
    after: object = None
    tells_endings: bool = False
    group: object = None
    endings: list = attrs.Factory(list)
    # Maps each match that has not fired to the time from which it may fire.
    waiting: dict = attrs.Factory(dict)
    fired: list = attrs.Factory(list)
    looked_at: object = None
    may_raise: bool = False


@attrs.frozen(eq=False)
class ModelMatch:
    bindings: dict
    slots: tuple
    stamps: dict

    @property
    def values(self):
        return {name: v for name, v in self.bindings.items() if type(v) not in CLASSES}

    def timed(self):
        return sum(1 for fact in naive.flatten(self.slots) if self.stamps[fact])

    def continues(self, old):
        """Whether this is the same match as `old`, so that it must not fire again."""

        def goes_on(before, now):
            if isinstance(now, frozenset):
                return len(before) == len(now) and all(
                    any(goes_on(b, n) for n in now) for b in before
                )
            times = old.stamps[before], self.stamps[now]
            if times[0] and times[0] in self.stamps.values():
                return times[0] == times[1]
            return before == now and not all(times)

        return self.values == old.values and all(map(goes_on, old.slots, self.slots))


class _Folder:
    """A temporary folder that goes with this object, as a history has no end to clean up at."""

    def __init__(self):
        self.name = tempfile.mkdtemp()
        weakref.finalize(self, shutil.rmtree, self.name)


class World:
    def __init__(self, order, batch=None, derives=None):
        """With a small `batch`, a few facts take the paths that are meant for many.

        `derives` forces the engine to derive "on demand" or "in full".
        """
        self.order, self.batch, self.derives = order, batch, derives
        self.rankings = {}
        self.errors = []
        self.time = Clock()
        self.engine = self.new_engine()
        self.inserted = {}
        self.clock = itertools.count(1)
        self.rules = {}
        self.derivations = {}
        self.queries = []
        self.undecided = set()  # tied matches that look alike, of which only some have fired
        self.names = (f"d{number}" for number in itertools.count())
        self.state = None
        self.redo = []  # the changes to the model in the transaction of the task that is running
        self.log = []
        self.group = None  # of the run in progress
        self.firing = None  # the last callback's rule, its bindings, and the facts before it
        self.journal_folder = None
        self.assumed = 0  # how many `assuming` blocks are open

    def new_engine(self):
        engine = Engine(
            order=self.order,
            threads=3,
            on_error=self.on_error,
            clock=self.time,
            on_fire=self.on_fire if self.order == "newest" else None,
        )
        if self.batch:
            lower_thresholds(engine, self.batch)
        if self.derives:
            force(engine, self.derives)
        return engine

    def on_error(self, error):
        if not isinstance(error, Abort | ConditionError):
            raise error
        if isinstance(error, ConditionError):
            assert isinstance(error.__cause__, ZeroDivisionError), error
            self.errors.append(error)

    def on_fire(self, firing):
        name, bindings, before, facts = self.firing
        assert (firing.rule, firing.values, firing.ended) == (name, bindings, facts is None)
        assert facts is None or set(firing.facts) in facts, (firing, facts)
        assert (set(before) - set(firing.retracted)) | set(firing.inserted) == set(self.inserted)
        assert set(firing.retracted) <= set(before)

    # The model.

    def current(self):
        """All facts that hold, and whether a derivation raised. `state` caches the pair."""
        if self.state is None:
            facts = [record.fact for record in self.inserted.values()]
            self.state = naive.all_facts(facts, self.clauses(), self.rankings.values())
        return self.state

    def clauses(self):
        return [clause for each in self.derivations.values() for clause in each]

    def change(self, function, *arguments):
        function(*arguments)
        self.redo.append((function, arguments))

    def put_all(self, facts, due):
        for fact in facts:
            self.put(fact)
            if due:
                self.inserted[fact] = attrs.evolve(self.inserted[fact], due=due)

    def take_all(self, facts):
        for fact in facts:
            self.inserted.pop(fact, None)
        self.state = None

    def can_modify(self, old, key):
        taken = [f.x for f in self.inserted if type(f) is type(old) is Keyed and f != old]
        return old in self.inserted and key not in taken

    def modify_into(self, old, new):
        if not self.can_modify(old, new.x):
            raise Conflict
        self.replace(old, new)

    def expire(self):
        due = [fact for fact, r in self.inserted.items() if r.due and r.due <= self.time.now]
        self.take_all(due)

    def put(self, fact):
        same_key = [
            f for f in self.inserted if type(f) is type(fact) is Keyed and same(f.x, fact.x)
        ]
        if same_key:
            self.replace(same_key[0], fact)
        elif fact not in self.inserted:
            self.inserted[fact] = Inserted(fact, next(self.clock))
        self.state = None

    def replace(self, old, new):
        record, now = self.inserted.pop(old), next(self.clock)
        differing = [
            f for f in programs.fields(type(old)) if not same(getattr(old, f), getattr(new, f))
        ]
        if new not in self.inserted:
            changed = {**record.changed, **dict.fromkeys(differing, now)}
            self.inserted[new] = Inserted(new, record.born, changed, record.due)
        self.state = None

    def stamp(self, fact, conditions):
        """A fact's time for one rule: its insertion, or the last change to a mentioned field.

        A fact that is only derived has the time 0.
        """
        if fact not in self.inserted:
            return 0
        mentioned = set()
        for pattern, _ in naive.patterns_in(conditions):
            if naive.covers(pattern, type(fact)):
                mentioned |= {*pattern[2], *{"attribute": "x", "whole": "xyz"}.get(pattern[3], "")}
        record = self.inserted[fact]
        return max([record.born, *(t for f, t in record.changed.items() if f in mentioned)])

    def look(self, name):
        """Bring a rule's fired, waiting and ended matches up to date with the facts."""
        rule, (facts, raised_below) = self.rules[name], self.current()
        if rule.looked_at is not self.state:
            rule.looked_at = self.state
            evaluator = naive.Evaluator(facts)
            found = evaluator.matches(rule.conditions)
            if len(found) > 500:
                raise naive.TooLarge
            matched = {fact for _, slots in found for fact in naive.flatten(slots)}
            stamps = {fact: self.stamp(fact, rule.conditions) for fact in matched}
            matches = [ModelMatch(bindings, slots, stamps) for bindings, slots in found]
            by_times = sorted(rule.fired, key=ModelMatch.timed, reverse=True)
            going_on = [next((old for old in by_times if m.continues(old)), None) for m in matches]
            ended = [old for old in rule.fired if old not in going_on]
            rule.endings += [old.bindings for old in ended if rule.tells_endings]
            rule.fired = [m for m in matches if any(m.continues(old) for old in rule.fired)]
            due = self.time.now + (rule.after or 0)
            waited = sorted(rule.waiting, key=ModelMatch.timed, reverse=True)
            rule.waiting = {
                match: next((rule.waiting[old] for old in waited if match.continues(old)), due)
                for match in matches
                if match not in rule.fired
            }
            rule.may_raise = bool(evaluator.faults or raised_below)
        # A rule that makes its matches lazily may meet a fault after it has fired.
        assert rule.may_raise or not [error for error in self.errors if error.rule == name]
        self.errors = [error for error in self.errors if error.rule != name]

    def next_to_fire(self):
        """The name of a rule and its tied matches, after looking at rules as `run` does."""
        rules = {name: rule for name, rule in self.rules.items() if rule.group == self.group}
        for salience in sorted({rule.salience for rule in rules.values()}, reverse=True):
            ranked = {}
            for name, rule in rules.items():
                if rule.salience == salience:
                    self.look(name)
                    for match in (m for m, due in rule.waiting.items() if due <= self.time.now):
                        times = [match.stamps[fact] for fact in naive.flatten(match.slots)]
                        times = tuple(sorted(filter(None, times), reverse=True))
                        seniority = rule.seniority if self.order == "oldest" else -rule.seniority
                        ranked.setdefault((times, seniority, name), []).append(match)
            telling = [n for n, r in rules.items() if r.salience == salience and r.endings]
            if telling:
                return min(telling, key=lambda name: self.rules[name].seniority), None
            if ranked:
                best = min(ranked) if self.order == "oldest" else max(ranked)
                return best[2], ranked[best]
        return None, []

    def on_firing(self, name, bindings, random):
        self.log.append((name, bindings))
        expected, tied = self.next_to_fire()
        alike = [match for match in tied or () if match.bindings == bindings]
        assert name == expected and alike, (name, bindings, expected, tied)
        rule = self.rules[name]  # Of matches that look alike, the engine may have taken any.
        facts = [
            set(naive.flatten(m.slots)) for m in (*alike, *rule.fired) if m.bindings == bindings
        ]
        self.firing = name, bindings, dict(self.inserted), facts
        del self.rules[name].waiting[alike[0]]
        self.rules[name].fired.append(alike[0])
        self.undecided = (self.undecided | set(alike)) - {alike[0]}
        if not self.undecided and random.random() < 0.2:
            before = dict(self.inserted)
            for step in random.choices(
                ["insert", "retract", "modify", "modify", "add_rule", "remove", "query"], k=2
            ):
                getattr(self, step)(random)
            if random.random() < 0.3:
                self.inserted, self.state = before, None
                raise Abort

    def on_ending(self, name, bindings):
        self.log.append((name, "ended", bindings))
        assert self.next_to_fire() == (name, None)
        self.rules[name].endings.remove(bindings)
        self.firing = name, bindings, dict(self.inserted), None

    # The steps.

    def wait(self, random):
        self.time.now += random.choice([1, 1, 3])
        self.log.append(("time", self.time.now))
        self.expire()

    def move_to_new_engine(self):
        """Carry the rules over in a rule set, where they wake only as facts reach them."""
        ruleset, defined = RuleSet(), self.engine.rules
        for name in sorted(defined, key=lambda n: n in self.rules and self.rules[n].seniority):
            ruleset._define(name, defined[name], True)
        self.close_journal()
        self.engine, self.queries = self.new_engine(), []
        self.engine.add_rules(ruleset)

    def close_journal(self):
        self.engine.close()
        self.journal_folder = None

    def restart(self, random):
        """Carry on from a snapshot: in a new engine, or in this one after it has moved on."""
        with tempfile.TemporaryDirectory() as folder:
            path = f"{folder}/snapshot"
            self.engine.save(path, classes=CLASSES)
            if is_new := random.random() < 0.7:
                self.move_to_new_engine()
            else:
                self.close_journal()
                self.engine.insert(random_fact(random), ttl=1)
                self.engine.retract(*list(self.inserted)[:2])
            self.log.append(("restart", is_new))
            self.engine.restore(path, classes=CLASSES)
        self.state = None  # the rules look again, and report their faults once more

    def reopen(self, random):
        """Start a journal or, if there is one, carry on from its files as a crash leaves them."""
        folder = _Folder()
        self.log.append(("reopen", self.journal_folder is not None))
        if self.journal_folder is not None:
            shutil.copytree(self.journal_folder.name, folder.name, dirs_exist_ok=True)
            self.move_to_new_engine()
            self.state = None
        self.engine.persist(f"{folder.name}/journal", CLASSES, sync=False)
        self.journal_folder = folder

    def start_afresh(self, random):
        self.log.append(("start afresh",))
        self.move_to_new_engine()
        facts, self.inserted, self.state = list(self.inserted)[: random.randrange(6)], {}, None
        self.errors = []
        for rule in self.rules.values():
            rule.endings, rule.waiting, rule.fired = [], {}, []
        self.engine.insert(*facts)
        self.put_all(facts, None)

    def why(self, random):
        facts, _ = self.current()
        fact = random.choice([f for f in facts if f not in self.inserted] or [random_fact(random)])
        self.log.append(("why", fact))
        proof = self.engine.why(fact)
        assert bool(proof) == (fact in facts)
        if proof:
            check_proof(proof, self.inserted, self.derivations, facts)

    def why_not(self, random):
        """No derivation may be said to match, unless the fact is beaten."""
        fact = random_fact(random)
        self.log.append(("why_not", fact))
        diagnosis = self.engine.why_not(fact)
        assert (diagnosis.unmet is None) == (fact in self.current()[0]) and repr(diagnosis)
        if diagnosis.unmet:
            assert len(diagnosis.derivations) == sum(h[1] is type(fact) for h, _ in self.clauses())
            is_beaten = any(obstacle.kind == "blocked" for obstacle in diagnosis.obstacles)
            assert is_beaten or all(each.unmet for each in diagnosis.derivations)

    def look_up(self, random):
        """Ask about derived facts by some of their fields, as demand is for."""
        facts, _ = self.current()
        heads = [head[1] for head, _ in self.clauses()] or CLASSES
        for cls in random.choices(heads, k=3):
            own = [fact for fact in facts if type(fact) is cls and random.random() < 0.5]
            probe = random.choice([*own, cls(*random.choices(VALUES, k=len(programs.fields(cls))))])
            field = random.choice(programs.fields(cls))
            self.log.append(("look up", probe, field))
            assert (probe in self.engine) == (probe in facts)
            value = getattr(probe, field)
            found = self.engine.match(cls.of(**{field: V.value}).bind(V.fact), value=value)
            expected = [f for f in facts if isinstance(f, cls) and same(getattr(f, field), value)]
            assert Counter(match.fact for match in found) == Counter(expected)

    def explain_rule(self, random):
        for name in random.sample(list(self.rules), min(1, len(self.rules))):
            self.log.append(("explain", name))
            matches = naive.Evaluator(self.current()[0]).matches(self.rules[name].conditions)
            diagnosis = self.engine.why_not(name)
            assert (diagnosis.count if diagnosis.unmet is None else 0) == len(matches)
            assert name in str(self.engine.plan(name))

    def insert(self, random):
        facts = [random_fact(random) for _ in range(random.choice([1, 1, 2, 6]))]
        ttl = random.choice([None, None, None, 1, 4])
        self.log.append(("insert", facts, ttl))
        self.engine.insert(*facts, ttl=ttl)
        self.change(self.put_all, facts, ttl and self.time.now + ttl)

    def load(self, random):
        cls = random.choice(CLASSES)
        count = random.choice([3, 3, 8, 30]) if len(self.inserted) < 30 else 1
        rows = [[random.choice(VALUES) for _ in programs.fields(cls)] for _ in range(count)]
        self.log.append(("load", cls, rows))
        self.engine.load(cls, rows)
        self.change(self.put_all, [cls(*row) for row in rows], None)

    def retract(self, random):
        known = [*self.inserted, random_fact(random)]
        facts = random.choices(known, k=random.choice([1, 1, 2, 8]))
        self.log.append(("retract", facts))
        self.engine.retract(*facts)
        self.change(self.take_all, facts)

    def modify(self, random):
        old = random.choice([*self.inserted, random_fact(random)])
        changes = {random.choice(programs.fields(type(old))): random.choice(VALUES)}
        self.log.append(("modify", old, changes))
        if not self.can_modify(old, changes.get("x", old.x)):
            with pytest.raises(FactError):
                self.engine.modify(old, **changes)
        else:
            self.change(self.modify_into, old, self.engine.modify(old, **changes))

    def churn(self, random):
        """Leave no net change, but enough dead rows and values to compact, sweep and lag."""
        cls = random.choice(CLASSES)
        passing = [cls(*[number + 0.25] * len(programs.fields(cls))) for number in range(5, 305)]
        self.log.append(("churn", cls))
        self.engine.insert(*passing)
        if cls is programs.C and not self.derivations:
            self.engine.match(cls.of())
        self.engine.retract(*passing)

    def transaction(self, random):
        before, kept, fails = dict(self.inserted), len(self.redo), random.random() < 0.6
        self.log.append(("begin",))
        try:
            with self.engine.transaction():
                for step in random.choices(IN_TRANSACTION, k=3):
                    getattr(self, step)(random)
                self.log.append(("end", fails))
                if fails:
                    raise Abort
        except Abort:
            self.inserted, self.state = before, None
            del self.redo[kept:]

    def assuming(self, random):
        """Whatever the block does, the model's facts and records are put back."""
        facts = [random_fact(random) for _ in range(random.choice([0, 1, 1, 3]))]
        before, kept = dict(self.inserted), len(self.redo)
        records = {r: (r.endings[:], dict(r.waiting), r.fired[:]) for r in self.rules.values()}
        self.log.append(("assuming", facts))
        self.assumed += 1
        with self.engine.assuming(*facts):
            self.put_all(facts, None)
            for step in random.choices(ASSUMED, k=4):
                if step != "assuming" or self.assumed < 3:
                    getattr(self, step)(random)
            self.log.append(("no longer assuming",))
        self.assumed -= 1
        self.inserted, self.state = before, None
        del self.redo[kept:]
        for rule in self.rules.values():
            rule.endings, rule.waiting, rule.fired = records.get(rule, ([], {}, []))
        self.errors = []
        self.expire()

    def reload(self, random):
        """Replace all the rules at once. Most keep their conditions, and so their records."""
        if not self.rules:
            return
        rules, ruleset = self.rules, RuleSet()
        names = random.sample(list(rules), len(rules))
        self.log.append(("reload", names))
        for name, seniority in zip(names, sorted(r.seniority for r in rules.values()), strict=True):
            old = rules[name]
            old.seniority, old.salience = seniority, random.choice([old.salience] * 3 + [0, 1])
            old.group = random.choice([old.group] * 5 + [None])
            self.add_to(ruleset, name, old, random)
        self.engine.add_rules(ruleset, name="all")

    def tasks(self, random):
        """Tasks take turns at random. Most have transactions open across their awaits."""

        async def pause():
            for _ in range(random.randint(1, 3)):
                await asyncio.sleep(0)

        async def plain():
            for step in random.choices(BESIDE_TRANSACTIONS, k=3):
                await pause()
                self.log.append(("a task without a transaction",))
                self.redo = []
                getattr(self, step)(random)
                self.engine.count(Keyed)  # so that the engine has noticed any `wait`

        async def main():
            owners = [
                self.own_task(number, pause, random) for number in range(random.randint(1, 3))
            ]
            await asyncio.gather(plain(), *owners)

        with closing(asyncio.new_event_loop()) as loop:
            try:
                loop.run_until_complete(main())
            finally:
                if left := asyncio.all_tasks(loop):
                    for task in left:
                        task.cancel()
                    loop.run_until_complete(asyncio.gather(*left, return_exceptions=True))

    async def own_task(self, number, pause, random):
        """Run a task that keeps a transaction open across awaits.

        At each of the task's turns, the model replays its changes on top of the committed facts.
        """
        redo, committed, is_in_conflict = [], dict(self.inserted), False

        async def take_a_turn():
            nonlocal committed, is_in_conflict
            self.inserted, self.state = committed, None
            await pause()
            self.log.append(("task", number))
            committed, self.redo, is_in_conflict = dict(self.inserted), redo, False
            try:
                for function, arguments in redo:
                    function(*arguments)
            except Conflict:
                is_in_conflict = True

        async def block(depth):
            kept = len(redo)
            try:
                with self.engine.transaction():
                    for step in random.choices([*IN_TRANSACTION, "modify", "modify", "block"], k=3):
                        self.redo = redo
                        if step == "block" and depth < 2:
                            with suppress(Abort):
                                await block(depth + 1)
                        elif step != "block":
                            getattr(self, step)(random)
                        await take_a_turn()
                        if is_in_conflict:
                            if random.random() < 0.5:
                                self.engine.count(Keyed)
                            break
                    if random.random() < 0.4:
                        raise Abort
            except (Abort, FactError) as error:
                assert is_in_conflict or isinstance(error, Abort), error
                del redo[kept:]
                raise Abort from None
            assert not is_in_conflict

        try:
            await block(0)
            # Its facts may be overdue. They expire at the next call outside a transaction.
            self.engine.count(Keyed)
            self.expire()
        except Abort:
            self.inserted, self.state = committed, None

    def add_rule(self, random):
        name, salience = f"r{random.randrange(5)}", random.choice([0, 0, 0, 1, -1])
        conditions = Writer(random).conditions([])
        if self.rules and random.random() < 0.3:  # one that shares nodes
            conditions = random.choice(list(self.rules.values())).conditions
            conditions = conditions[: random.randint(1, len(conditions))]
        self.define(name, salience, conditions, random)

    def add_thresholds(self, random):
        """Enough rules that differ only in a constant for an ordered switch to feed them."""
        terms = {"x": random.choice([("const", 1), ("var", "x")]), "y": ("var", "y")}
        pattern, symbol = (
            ("pattern", random.choice([*PAIRS, Keyed]), terms, None, None),
            random.choice(["<", "<=", ">", ">="]),
        )
        for number in range(12):
            test = (
                symbol,
                ("var", "y"),
                ("const", (number * 5 % 12) / 3 if number != 10 else None),
            )
            self.define(f"t{number}", 0, [pattern, ("test", test)], random)
        self.run(random)
        for number in range(8):  # those planned first have joins of their own
            if self.rules.pop(f"t{number}", None):
                self.engine.remove(f"t{number}")

    def define(self, name, salience, conditions, random):
        after, tells_endings = random.choice([None] * 5 + [2]), random.random() < 0.25
        group = random.choice([None] * 5 + ["phase"])
        self.log.append(
            ("rule", name, salience, after, tells_endings, group, to_engine(conditions))
        )
        rule = ModelRule(conditions, salience, next(self.clock), after, tells_endings, group)
        self.add_to(self.engine, name, rule, random)
        self.rules[name] = rule
        self.errors = [error for error in self.errors if error.rule != name]

    def add_to(self, owner, name, model, random):
        options = {"salience": model.salience, "after": model.after, "group": model.group}
        with warnings.catch_warnings(action="ignore"):
            decorate = owner.rule(*to_engine(model.conditions), name=name, **options)
        rule = decorate(lambda **bindings: self.on_firing(name, bindings, random))
        if model.tells_endings:
            rule.on_unmatch(lambda **bindings: self.on_ending(name, bindings))

    def add_ranking(self, random):
        cls, verb = random.choice([*PAIRS, Keyed, programs.C]), random.choice(["least", "greatest"])
        ranking = (cls, random.choice([*programs.fields(cls), programs.fields(cls)[-1]]), verb)
        if any(cls is other for other, _, _ in self.rankings.values()):
            return
        if naive.levels(self.clauses(), [*self.rankings.values(), ranking]) is not None:
            self.log.append(("least", ranking))
            self.rankings[getattr(self.engine, verb)(*ranking[:2]).name] = ranking
            self.state = None
            if ranking[1] == "y" and cls in PAIRS:
                shapes = programs.spreading(cls, random.choice(PAIRS), verb)
                self.add_derivation(random, [random.choice(shapes)])

    def add_derivation(self, random, clauses=None):
        clauses = clauses or programs.random_derivations(random)
        rankings = self.rankings.values()
        if rankings and naive.levels([*self.clauses(), *clauses], rankings) is None:
            return
        for head, conditions in clauses if len(self.derivations) < 6 else ():
            name = next(self.names)
            others = self.clauses()
            self.log.append(("derive", name, to_engine([head]), to_engine(conditions)))
            with warnings.catch_warnings(action="ignore"):
                if naive.levels([*others, (head, conditions)]) is None:
                    with pytest.raises(RuleError, match="depend on itself"):
                        self.engine.derive(*to_engine([head]), to_engine(conditions))
                    return
                if len(clauses) == 2 and random.random() < 0.5 and head is clauses[0][0]:
                    self.derivations[self.engine.equivalence(head[1]).name] = clauses
                    self.state = None
                    return
                self.engine.derive(*to_engine([head]), to_engine(conditions), name=name)
            self.derivations[name] = [(head, conditions)]
            self.state = None

    def remove(self, random):
        if names := [*self.rules, *self.derivations, *self.rankings]:
            name = random.choice(names)
            if name in self.rankings:  # Without its ranking, a cost could rise for ever.
                cls = self.rankings.pop(name)[0]
                for other, clauses in list(self.derivations.items()):
                    if clauses[0][0][1] is cls:
                        self.engine.remove(other)
                        del self.derivations[other]
            self.log.append(("remove", name))
            self.engine.remove(name)
            self.rules.pop(name, None)
            self.derivations.pop(name, None)
            self.state = None

    def run(self, random):
        limit, self.group = random.choice([1, 3, 40, 40]), random.choice([None] * 4 + ["phase"])
        self.log.append(("run", limit, self.group))
        if self.engine.run(limit, group=self.group) < limit:
            assert self.next_to_fire() == (None, [])
        while self.undecided:
            assert self.engine.run(1, group=self.group) == 1

    def query(self, random):
        if not self.queries or random.random() < 0.4:
            bound = []
            conditions = Writer(random).conditions(bound)
            if self.rules and random.random() < 0.2:
                conditions, bound = random.choice(list(self.rules.values())).conditions, []
            with warnings.catch_warnings(action="ignore"):
                prepared = self.engine.query(*to_engine(conditions))
            self.queries = [*self.queries[-3:], (conditions, bound, prepared)]
        conditions, bound, prepared = random.choice(self.queries)
        names = random.sample(bound, min(len(bound), random.choice([0, 0, 1, 1, 2])))
        given = {name: random.choice(VALUES) for name in names}
        if random.random() < 0.5:
            conditions, prepared = _with_other_constants(conditions, random), None
        self.log.append(("query", to_engine(conditions), given))
        self.errors = [error for error in self.errors if error.rule is not None]
        with warnings.catch_warnings(action="ignore"):
            got = (
                prepared(**given)
                if prepared
                else self.engine.match(*to_engine(conditions), **given)
            )

        facts, raised_below = self.current()
        evaluator = naive.Evaluator(facts)
        # Of two equal derived facts, or two alternatives that agree, either may be the one kept.
        exact = not self.derivations and not given and "either" not in str(conditions)
        exact = exact and "aggregate" not in str(conditions)
        found = [
            naive.as_written(conditions, bindings, slots) if exact else bindings
            for bindings, slots in evaluator.matches(conditions)
            if all(same(bindings[name], given[name]) for name in given)
        ]
        assert Counter(_frozen(vars(m), exact) for m in got) == Counter(
            _frozen(b, exact) for b in found
        )
        assert len(got) == len(found)
        if not (evaluator.faults or raised_below):
            assert not [error for error in self.errors if error.rule is None]

    def compare_facts(self, random):
        cls, probe = random.choice(CLASSES), random_fact(random)
        self.log.append(("facts", cls, probe))
        facts, _ = self.current()
        expected = [fact for fact in facts if isinstance(fact, cls)]
        assert self.engine.count(cls) == len(expected)
        assert Counter(self.engine.facts(cls)) == Counter(expected)
        assert (probe in self.engine) == (probe in facts)
        for clauses in self.derivations.values():
            if len(clauses) == 2 and clauses[0][0][1] is cls:  # declared an equivalence
                pairs = [fact for fact in expected if type(fact) is cls]
                classes = {frozenset(b.y for b in pairs if same(b.x, a.x)) for a in pairs}
                assert Counter(self.engine.classes(cls)) == Counter(classes)


def _frozen(bindings, with_types):
    return frozenset((name, v, with_types and type(v)) for name, v in bindings.items())


def _with_other_constants(conditions, random):
    def vary(terms):
        return {
            f: ("const", random.choice(VALUES)) if t[0] == "const" else t for f, t in terms.items()
        }

    return [(*c[:2], vary(c[2]), *c[3:]) if c[0] == "pattern" else c for c in conditions]


IN_TRANSACTION = ["insert", "retract", "modify", "load", "query", "transaction", "compare_facts"]
BESIDE_TRANSACTIONS = [
    *IN_TRANSACTION,
    "retract",
    "modify",
    "run",
    "run",
    "wait",
    "add_derivation",
    "assuming",
]
ASSUMED = [
    *IN_TRANSACTION,
    *["run"] * 6,
    "retract",
    "modify",
    "assuming",
    "wait",
    "add_rule",
    "why",
]
STEPS = {
    "assuming": 4,
    "reload": 1,
    "reopen": 2.5,
    "start_afresh": 0.7,
    "insert": 6,
    "load": 2,
    "retract": 4,
    "modify": 3,
    "churn": 1,
    "transaction": 1,
    "tasks": 1.5,
    "add_rule": 3,
    "add_thresholds": 0.3,
    "add_derivation": 3,
    "remove": 1,
    "run": 7,
    "query": 6,
    "compare_facts": 3,
    "wait": 2,
    "restart": 2,
    "why": 2,
    "why_not": 1,
    "look_up": 3,
    "add_ranking": 0.7,
    "explain_rule": 1,
}
