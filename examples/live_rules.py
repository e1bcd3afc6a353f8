"""Rules that are added, replaced and removed while the engine runs."""

from rete import Engine, Fact, V


class Price(Fact, key="symbol"):
    symbol: str
    value: float


class Watch(Fact):
    symbol: str
    above: float


engine = Engine()
alerts: list[tuple[str, float]] = []


@engine.rule(Watch.of(V.symbol, V.above))
def start_watching(symbol: str, above: float) -> None:
    name = f"watch {symbol}"

    # A name that is in use is taken over, so a new watch replaces the old one.
    @engine.rule(Price.of(symbol, V.value), V.value > above, name=name)
    def alert(value: float) -> None:
        print(f"{symbol} is at {value}, above {above}")
        alerts.append((symbol, value))
        engine.remove(name)


engine.insert(Price("tin", 31.5), Price("zinc", 2.8))
engine.insert(Watch("tin", 30.0), Watch("zinc", 3.0))
engine.run()  # the new rule for tin matches the price that was there already

engine.insert(Watch("zinc", 3.5))
engine.run()
for value in (3.2, 3.6, 3.9):
    engine.insert(Price("zinc", value))
    engine.run()
assert alerts == [("tin", 31.5), ("zinc", 3.6)]
