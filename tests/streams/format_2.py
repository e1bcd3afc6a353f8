"""The program that wrote the two files of format 2. Every release must read them: keep them."""

import enum
from datetime import UTC, datetime, timedelta

import attrs

from rete import Engine, EventClock, Fact, V, agg, either


class Kind(enum.Enum):
    CARD = 1
    CASH = 2


class Sale(Fact, time="at", keep=300):
    at: datetime
    shop: str
    kind: Kind
    notes: object = attrs.field(eq=False, default=None)


class Shop(Fact, key="name"):
    name: str
    patience: int


def at(seconds):
    return datetime(2025, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)


def engine():
    clock, log = EventClock(lateness=20), []
    engine = Engine(clock=clock)
    engine.add_program(".decl n(x: number) n(1).", name="numbers")

    def logger(name):
        return lambda shop: log.append(((clock.now - at(0)).seconds, name, shop))

    sale = Sale.of(shop=V.shop)
    engine.rule(sale.bind(V.sale), name="each")(logger("each"))
    either_kind = either(*[Sale.of(shop=V.shop, kind=kind).within(100) for kind in Kind])
    engine.rule(either_kind, name="either")(logger("either"))
    busy = engine.rule(agg.count(sale.within(60), by=V.shop) >= 2, name="busy")(logger("busy"))
    busy.on_unmatch(logger("calm"))
    idle = Shop.of(V.shop, V.patience), ~sale.within(10)
    engine.rule(*idle, after=V.patience, name="idle")(logger("idle"))
    return engine, clock, log


def write(snapshot, journal):
    written, _, _ = engine()
    written.persist(journal)
    written.insert(Shop("a", 90), Shop("b", 1))
    written.insert(Sale(at(0), "a", Kind.CARD, ["x"]), Sale(at(5), "a", Kind.CASH))
    written.insert(Sale(at(50), "b", Kind.CASH), ttl=100)
    written.run()
    written.modify(Sale(at(5), "a", Kind.CASH), notes={"checked": True})
    written.save(snapshot)
    written.close()


STILL_TO_FIRE = [
    (50, "each", "b"),
    (50, "either", "b"),
    (60, "calm", "a"),
    (61, "idle", "b"),
    (105, "idle", "a"),
]
