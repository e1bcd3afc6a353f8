"""A card-fraud monitor that is killed in mid-stream, and resumes with no alert lost or repeated.

Run it with no arguments. It writes a day of payments, starts a monitor in another process, kills
that a few times, and compares the alerts with those of a monitor that was left alone.

Three things make it exact. Rules go by the payments' own times, so a restart changes no window. The
place in the log is a fact, which moves in the same transaction as the payments that were read. And
a rule only inserts an `Alert`: sending it is a second step, which is safe to repeat.
"""

import csv
import random
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path

from rete import Engine, EventClock, Fact, RuleSet, V, agg

MIDNIGHT = datetime(2025, 3, 1, tzinfo=UTC)


class Payment(Fact, time="at", keep=timedelta(hours=1)):
    at: datetime
    id: int
    card: str
    cents: int
    approved: bool


class Offset(Fact, key="source"):
    source: str
    lines: int


class Alert(Fact):
    payment: int
    reason: str


rules = RuleSet()
approved_now = Payment.of(id=V.id, card=V.card, approved=True).within(0)


@rules.rule(approved_now, agg.count(Payment.of(card=V.card, approved=False).within(600)) >= 3)
def guessing(id: int, engine: Engine) -> None:
    engine.insert(Alert(id, "approved after three refusals in ten minutes"))


spent = Payment.of(card=V.card, cents=V.cents, approved=True).within(timedelta(hours=1))


@rules.rule(approved_now, agg.sum(V.cents, spent) > 100_000)
def spending(id: int, engine: Engine) -> None:
    engine.insert(Alert(id, "over 1,000.00 in an hour"))


def monitor(log: Path, folder: Path) -> None:
    """Read the log from where the last monitor stopped, and put the alerts into a database."""
    clock = EventClock(lateness=60, max_ahead=timedelta(days=1))
    engine = Engine(rules, clock=clock)
    outside = sqlite3.connect(folder / "alerts.db", isolation_level=None)
    outside.execute("CREATE TABLE IF NOT EXISTS alerts (payment, reason, UNIQUE (payment, reason))")

    @engine.rule(Alert.of().bind(V.alert))
    def send(alert: Alert) -> None:
        # A crash may repeat this one callback, so the receiver ignores an alert that it has.
        outside.execute("INSERT OR IGNORE INTO alerts VALUES (?, ?)", (alert.payment, alert.reason))
        engine.retract(alert)

    engine.persist(folder / "monitor.rete", classes=[Offset])
    with log.open(newline="") as file, closing(engine), closing(outside):
        done = sum(offset.lines for offset in engine.facts(Offset))
        rows = islice(csv.reader(file), done, None)
        while batch := list(islice(rows, 50)):
            done += len(batch)
            with engine.transaction():
                engine.load(Payment, map(parse, batch))
                engine.insert(Offset(log.name, done))
            print(done, flush=True)
            engine.run()
        clock.advance(MIDNIGHT + timedelta(days=2))  # The log has ended, so no more can come.
        engine.run()


def parse(row: list[str]) -> Payment:
    return Payment(datetime.fromisoformat(row[0]), int(row[1]), row[2], int(row[3]), row[4] == "y")


def write_payments(log: Path) -> None:
    """Each payment is logged up to a minute after it is made, so they are out of order."""
    rng = random.Random(1)
    with log.open("w", newline="") as file:
        for id in range(4000):
            at = MIDNIGHT + timedelta(seconds=20 * id - rng.randrange(60))
            row = at, id, f"card {rng.randrange(20)}", rng.randrange(16_000), rng.choice("yyyn")
            csv.writer(file).writerow(row)


def alerts_in(folder: Path) -> list[tuple[int, str]]:
    with closing(sqlite3.connect(folder / "alerts.db")) as database:
        return database.execute("SELECT * FROM alerts ORDER BY 1, 2").fetchall()


def main() -> None:
    with tempfile.TemporaryDirectory() as calm, tempfile.TemporaryDirectory() as troubled:
        log = Path(calm, "payments.csv")
        write_payments(log)
        command = [sys.executable, __file__, str(log)]
        subprocess.run([*command, calm], check=True, stdout=subprocess.DEVNULL)
        for _ in range(3):
            with subprocess.Popen([*command, troubled], stdout=subprocess.PIPE, text=True) as child:
                *_, line = islice(child.stdout or (), 15)
                child.kill()
            print(
                f"killed after line {int(line)}, with {len(alerts_in(Path(troubled)))} alerts sent"
            )
        subprocess.run([*command, troubled], check=True, stdout=subprocess.DEVNULL)
        alerts = alerts_in(Path(troubled))
        assert alerts == alerts_in(Path(calm))
        print(f"finished with the same {len(alerts)} alerts as a monitor that was never killed")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        monitor(Path(sys.argv[1]), Path(sys.argv[2]))
    else:
        main()
