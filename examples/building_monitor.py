"""A building monitor under asyncio: a windowed average, a door left open, an alert that clears,
and a rules file that is reloaded while it runs. Its clock runs 100 times too fast.
"""

import asyncio
import tempfile
import time
from pathlib import Path

from rete import Engine, Fact, RuleError, V, agg

SPEED = 100


class Reading(Fact):
    room: str
    second: int
    celsius: float


class Average(Fact):
    room: str
    celsius: float


class TooHot(Fact):
    room: str


class Door(Fact, key="name"):
    name: str
    is_open: bool


engine = Engine(clock=lambda: SPEED * time.monotonic())
engine.derive(
    Average.of(V.room, agg.mean(V.celsius, Reading.of(V.room, celsius=V.celsius))),
    when=[Reading.of(V.room)],
)


# Each reading changes the average, and would start the wait again. TooHot stays one fact.
@engine.rule(TooHot.of(V.room), after=10)
async def overheating(room: str) -> None:
    await asyncio.sleep(0)  # a pager's call would go here
    print(f"ALERT: the {room} has been too hot for 10 seconds")


@overheating.on_unmatch
def cooled(room: str) -> None:
    print(f"cleared: the {room} is no longer too hot")


@engine.rule(Door.of(V.name, True), after=20)
def left_open(name: str) -> None:
    print(f"ALERT: the {name} door has been open for 20 seconds")


async def follow(rules: Path) -> None:
    """Load the file again whenever it changes. One with a mistake leaves the last in force."""
    loaded = None
    while True:
        if (text := rules.read_text()) != loaded:
            loaded = text
            try:
                engine.add_program(rules, name="limits", classes=[Average, TooHot])
                print(f"loaded: {text}")
            except RuleError as error:
                print(f"kept the old rules: {error}")
        await asyncio.sleep(2 / SPEED)


async def sense(celsius: float, seconds: range) -> None:
    for second in seconds:
        engine.insert(Reading("server room", second, celsius + second % 3), ttl=15)
        await asyncio.sleep(seconds.step / SPEED)


async def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rules = Path(folder, "limits.dl")
        rules.write_text("TooHot(room) :- Average(room, celsius), celsius > 30.0.")
        serving, following = asyncio.create_task(engine.serve()), asyncio.create_task(follow(rules))
        engine.insert(Door("loading bay", is_open=True))
        await sense(33, range(0, 30, 2))
        await sense(24, range(30, 60, 2))
        rules.write_text("TooHot(room) :- Average(room, celsius), celsius > 22.0.")
        await sense(24, range(60, 90, 2))
        following.cancel()
        engine.halt()
        await serving


if __name__ == "__main__":
    asyncio.run(main())
