"""The lowest fares between cities, kept up to date as flights change.

`least` lets only the cheapest trip between two cities hold. So the recursion ends although there
are return flights, and needs no limit on the number of legs, as flights/flights.dl does.
"""

from pathlib import Path

from rete import Engine, Fact, V


class Flight(Fact):
    origin: str
    to: str
    fare: int


class Closed(Fact):
    city: str


class Trip(Fact):
    origin: str
    to: str
    fare: int


engine = Engine()
engine.derive(Trip.of(V.a, V.b, V.fare), when=[Flight.of(V.a, V.b, V.fare)])
engine.derive(
    Trip.of(V.a, V.c, V.so_far + V.fare),
    when=[Trip.of(V.a, V.b, V.so_far), ~Closed.of(V.b), Flight.of(V.b, V.c, V.fare)],
)
engine.least(Trip, "fare")

engine.load(Flight, Path(__file__).parent / "flights/facts/flight.facts")
engine.insert(*(Flight(f.to, f.origin, f.fare) for f in engine.facts(Flight)))


def fare(origin: str, to: str) -> int | None:
    lowest = next((match.fare for match in engine.match(Trip.of(origin, to, V.fare))), None)
    print(f"{origin} to {to}: {lowest or 'no way'}")
    return lowest


assert fare("Lisbon", "Athens") == 230
engine.insert(Closed("Madrid"))
assert fare("Lisbon", "Athens") == 350
engine.retract(Flight("Rome", "Athens", 80))
assert fare("Lisbon", "Athens") is None
