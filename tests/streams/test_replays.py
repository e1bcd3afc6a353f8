"""However a stream is ordered, batched or interrupted, it fires as the naive evaluator does."""

import asyncio
import contextlib
import shutil
from random import Random

import pytest
from model.ticking import FORMS, Replay, Schema, expected, history

from rete.snapshots import ledger

SCHEMAS = {form: Schema(form) for form in FORMS}


class Disturbances:
    """Things to do between batches. None of them may change what fires."""

    def __init__(self, replay, random, folder):
        self.replay, self.random, self.folder = replay, random, folder
        self.journal, self.classes = None, list(replay.schema.classes.values())

    def run(self, future):
        self.replay.engine.run(self.random.choice([None, None, 1, 3]))

    def run_async(self, future):
        asyncio.run(self.replay.engine.run_async())

    def ask(self, future):
        conditions = self.random.choice(list(self.replay.schema.rules.values()))[0]
        self.replay.engine.match(*conditions)

    def roll_back(self, future):
        with contextlib.suppress(KeyError), self.replay.engine.transaction():
            self.replay.engine.insert(*future)
            self.replay.clock.advance(self.replay.schema.time(2000))
            self.ask(future)
            raise KeyError

    def reset(self, future):
        self.replay.engine._network.needs_reset = True

    def assume(self, future, depth=0):
        firings, engine = self.replay.firings.copy(), self.replay.engine
        cut = self.random.randint(0, len(future))
        with engine.assuming(*future[:cut]):
            self.run(future)
            if depth < 2 and self.random.random() < 0.4:
                self.assume(future[cut:], depth + 1)
                self.run(future)
        self.replay.firings = firings

    def assume_in_tasks(self, future):
        firings, engine = self.replay.firings.copy(), self.replay.engine

        async def request():
            with engine.assuming(*future[: self.random.randint(0, len(future))]):
                for _ in range(2):
                    self.run(future)
                    await asyncio.sleep(0)

        async def both():
            await asyncio.gather(request(), request())

        asyncio.run(both())
        self.replay.firings = firings

    def restore(self, future):
        self.replay.engine.save(self.folder / "snapshot", classes=self.classes)
        self.replay.engine.close()
        if self.random.random() < 0.7:
            self.replay.start()
        else:
            firings = self.replay.firings.copy()
            self.replay.engine.insert(*future)
            self.replay.engine.run()
            self.replay.firings = firings
        self.replay.engine.restore(self.folder / "snapshot", classes=self.classes)
        self.journal = None

    def reopen(self, future):
        """Start a journal or, if there is one, go on from its files as a crash would leave them."""
        old, self.journal = self.journal, self.folder / f"journal-{self.random.getrandbits(64)}"
        if old:
            for suffix in ("", "-wal"):
                with contextlib.suppress(FileNotFoundError):
                    shutil.copy(f"{old}{suffix}", f"{self.journal}{suffix}")
            self.replay.engine.close()
            self.replay.start()
        self.replay.engine.persist(self.journal, self.classes, sync=False)


def check(seed, folder, kinds):
    random = Random(seed)
    schema, lateness = random.choice(list(SCHEMAS.values())), random.choice([0, 1, 4, 30])
    names = random.sample(list(schema.rules), random.choice([1, 3, len(schema.rules)]))
    endings = random.sample(names, len(names) // 2)
    rows = history(random, lateness)
    end = max(row.tick for row in rows) + 20
    options = {"order": random.choice(["oldest", "newest"]), "strict": random.random() < 0.1}
    replay = Replay(schema, names, endings, lateness, random.choice([None, 1, 3]), **options)
    disturbances, future = Disturbances(replay, random, folder), list(map(schema.fact, rows))
    while future:
        count = random.choice([1, 1, 2, 7])
        batch, future = future[:count], future[count:]
        if len(set(map(type, batch))) == 1 and random.random() < 0.3:
            replay.engine.load(type(batch[0]), batch)
        else:
            replay.engine.insert(*batch)
        for kind in random.choices(kinds, k=random.randrange(3)):
            getattr(disturbances, kind)(future)
    replay.finish(end)
    replay.engine.close()
    wanted = expected(schema, names, endings, rows, end)
    assert (replay.firings - wanted, wanted - replay.firings) == ({}, {}), f"seed {seed}"
    return wanted.total()


KINDS = {
    "batches": ["run", "run_async", "ask"],
    "rollbacks": ["run", "ask", "roll_back", "reset"],
    "assuming": ["run", "assume", "assume_in_tasks"],
    "snapshots": ["run", "restore"],
    "journals": ["run", "reopen"],
    "everything": [name for name in vars(Disturbances) if name[0] != "_"],
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_stream_fires_as_the_naive_evaluator_does(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "MOST_CHANGES", 20)
    assert sum(check(seed, tmp_path, KINDS[kind]) for seed in range(80)) > 2000
