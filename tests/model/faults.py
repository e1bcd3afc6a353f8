"""Histories in which the engine's calls are struck by a fault, and then made again."""

import inspect
import random
import sys
from collections import Counter
from pathlib import Path

import attrs

from model import naive
from model.world import STEPS, World

TESTS = str(Path(__file__).parents[1])


class Allocations:
    """Makes the engine's nth allocation fail, for each n of `numbers` in turn."""

    error = MemoryError

    def __init__(self, numbers):
        self.numbers = iter(numbers)
        self.left = next(self.numbers)

    def arm(self, engine):
        engine._network.budget.fail_after(self.left)

    def disarm(self, engine):
        self.left = engine._network.budget.fail_after(0)
        if self.left <= 0:
            self.left = next(self.numbers, 1 << 60)


class Interrupts(Allocations):
    """Raises KeyboardInterrupt where Python would: as a function starts, or a C call returns."""

    error = KeyboardInterrupt

    def arm(self, engine):
        def strike(frame, event, argument):
            # A match whose callback is being called counts as fired, which the model cannot see.
            is_firing = engine._loop.is_running and engine._store.depth
            is_ours = frame.f_code.co_filename.startswith(TESTS)
            if event in ("call", "c_return") and not (is_firing or is_ours or _is_ignored(frame)):
                self.left -= 1
                if not self.left:
                    raise KeyboardInterrupt

        sys.setprofile(strike)

    def disarm(self, engine):
        sys.setprofile(None)
        if self.left <= 0:
            self.left = next(self.numbers, 1 << 60)


def _is_ignored(frame):
    """Python drops what is raised in a finalizer, and a generator may be resumed by one."""
    return frame.f_code.co_name == "__del__" or frame.f_code.co_flags & inspect.CO_GENERATOR


class Struck:
    """Wraps an engine so that faults strike its calls. A struck call must do all or nothing."""

    def __init__(self, engine, faults, struck):
        self.engine, self.faults, self.struck = engine, faults, struck
        self.is_inside = False

    def __getattr__(self, name):
        found = getattr(self.engine, name)
        if name.startswith("_") or name in ("transaction", "rules", "persist", "close"):
            return found
        if name == "rule":
            return lambda *a, **k: self.guarded(name, found(*a, **k))
        if name == "query":
            return lambda *conditions: self.guarded(name, found(*conditions))
        return self.guarded(name, found)

    def __contains__(self, fact):
        return self.guarded("in", self.engine.__contains__)(fact)

    def guarded(self, name, function):
        def call(*arguments, **named):
            if self.is_inside:  # a callback, which is mostly the model
                self.faults.disarm(self.engine)
                try:
                    return function(*arguments, **named)
                finally:
                    self.faults.arm(self.engine)
            return self.attempt(name, function, arguments, named)

        return call

    def attempt(self, name, function, arguments, named):
        """Make a call, and repeat it if a fault stopped it before it took effect."""
        engine, firings = self.engine, self.engine._loop.firings
        before = self.state()
        self.is_inside = True
        try:
            self.faults.arm(engine)
            try:
                return function(*arguments, **named)
            finally:
                self.faults.disarm(engine)
                self.is_inside = False
        except self.faults.error:
            self.struck[name] += 1
        if name == "run":
            fired = engine._loop.firings - firings
            return fired + self.attempt(name, function, (arguments[0] - fired,), named)
        if name in ("restore", "retract") or self.state() == before:
            return self.attempt(name, function, arguments, named)
        assert self.faults.error is KeyboardInterrupt, f"a failed {name} has changed something"
        if name == "modify":
            return attrs.evolve(*arguments, **named)
        return list(engine._defined.values())[-1] if engine._defined else None

    def state(self):
        with self.engine._lock:
            facts = {
                (cls, *relation.table.values(row))
                for cls, relation in self.engine._catalog.relations.items()
                for row in relation.table.live_rows()
            }
            timers = {(k, t.due) for k, t in self.engine._network.timers.by_key.items()}
        return facts, timers, dict(self.engine._defined)


class FaultyWorld(World):
    def __init__(self, order, batch, faults):
        self.faults, self.struck = faults, Counter()
        super().__init__(order, batch, "on demand" if batch == 3 else None)

    def new_engine(self):
        return Struck(super().new_engine(), self.faults, self.struck)


def play(seed, faults, steps=40):
    """One history. Returns how often each call was struck."""
    chance = random.Random(seed)
    world = FaultyWorld(chance.choice(["oldest", "newest"]), chance.choice([None, 1, 3]), faults)
    try:
        for name in chance.choices(list(STEPS), list(STEPS.values()), k=steps):
            getattr(world, name)(random.Random(chance.getrandbits(32)))
    except naive.TooLarge:
        pass
    return world.struck
