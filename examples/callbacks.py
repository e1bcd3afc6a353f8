"""Callbacks that fire when facts match."""

from rete import Engine, Fact, V


class Reorder(Fact):
    item: str
    threshold: int


class Stock(Fact, key="item"):
    item: str
    on_hand: int


class Hold(Fact):
    item: str


engine = Engine()
ordered: list[str] = []


@engine.rule(
    Reorder.of(item=V.item, threshold=V.limit),
    Stock.of(item=V.item, on_hand=V.left),
    V.left < V.limit,
    ~Hold.of(item=V.item),
)
def reorder(item: str, left: int) -> None:
    print(f"only {left} of {item} left")
    ordered.append(item)


engine.insert(Reorder("bolt", 100), Reorder("nut", 50), Hold("nut"))
engine.insert(Stock("bolt", 400), Stock("nut", 3))
assert engine.run() == 0

engine.insert(Stock("bolt", 12))  # the key makes this replace the count of 400
engine.retract(Hold("nut"))
engine.run()
assert ordered == ["nut", "bolt"]
