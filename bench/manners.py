"""Miss Manners: seat guests so that neighbours differ in sex and share a hobby.

CLIPS and our engine have the same rules, and both fire the newest match first. To run one of them:
python -m bench.manners ENGINE GUESTS.
"""

import random
import sys
import time
from itertools import pairwise

from bench.report import report as report_time

Guests = list[tuple[int, str, int]]  # A row has a guest's name, sex and one of their hobbies.

CLIPS_RULES = """
(deftemplate guest (slot name) (slot sex) (slot hobby))
(deftemplate last-seat (slot seat))
(deftemplate seating (slot id) (slot parent) (slot seat) (slot name) (slot copied))
(deftemplate path (slot id) (slot name) (slot seat))
(deftemplate chosen (slot id) (slot name) (slot hobby))
(deftemplate phase (slot name))
(deftemplate counter (slot next))

(defrule seat-first
  ?phase <- (phase (name start)) (guest (name ?name)) ?counter <- (counter (next ?new))
  =>
  (assert (seating (id ?new) (parent 0) (seat 1) (name ?name) (copied yes)))
  (assert (path (id ?new) (name ?name) (seat 1)))
  (modify ?counter (next (+ ?new 1)))
  (modify ?phase (name choose)))

(defrule seat-next
  ?phase <- (phase (name choose))
  (seating (id ?id) (seat ?seat) (name ?left) (copied yes))
  (guest (name ?left) (sex ?sex) (hobby ?hobby))
  (guest (name ?name) (sex ~?sex) (hobby ?hobby))
  (not (path (id ?id) (name ?name)))
  (not (chosen (id ?id) (name ?name) (hobby ?hobby)))
  ?counter <- (counter (next ?new))
  =>
  (assert (seating (id ?new) (parent ?id) (seat (+ ?seat 1)) (name ?name) (copied no)))
  (assert (path (id ?new) (name ?name) (seat (+ ?seat 1))))
  (assert (chosen (id ?id) (name ?name) (hobby ?hobby)))
  (modify ?phase (name copy))
  (modify ?counter (next (+ ?new 1))))

(defrule copy-path (declare (salience 1))
  (phase (name copy))
  (seating (id ?id) (parent ?parent) (copied no))
  (path (id ?parent) (name ?name) (seat ?seat))
  (not (path (id ?id) (name ?name)))
  =>
  (assert (path (id ?id) (name ?name) (seat ?seat))))

(defrule copied
  ?phase <- (phase (name copy)) ?seating <- (seating (copied no))
  =>
  (modify ?seating (copied yes))
  (modify ?phase (name check)))

(defrule finish (declare (salience 1))
  ?phase <- (phase (name check)) (last-seat (seat ?seat)) (seating (id ?id) (seat ?seat))
  =>
  (modify ?phase (name done)))

(defrule go-on
  ?phase <- (phase (name check))
  =>
  (modify ?phase (name choose)))

(defrule report
  (phase (name done)) (last-seat (seat ?last)) (seating (id ?id) (seat ?last))
  (path (id ?id) (name ?name) (seat ?seat))
  =>
  (report ?seat ?name))
"""


def invite(count: int) -> Guests:
    rng = random.Random(1)
    return [
        (name, "mf"[name % 2], hobby)
        for name in rng.sample(range(count), count)
        for hobby in rng.sample(range(3), rng.choice([2, 3]))
    ]


def in_clips(guests: Guests, seats: int, table: dict[int, int]) -> tuple[int, float]:
    import clips

    start = time.perf_counter()
    peer = clips.Environment()
    peer.define_function(table.__setitem__, "report")
    for construct in CLIPS_RULES.split("\n(def")[1:]:
        peer.build(f"(def{construct}")
    for name, sex, hobby in guests:
        peer.assert_string(f"(guest (name {name}) (sex {sex}) (hobby {hobby}))")
    for fact in (f"(last-seat (seat {seats}))", "(counter (next 1))", "(phase (name start))"):
        peer.assert_string(fact)
    return peer.run(), start


def in_rete(guests: Guests, seats: int, table: dict[int, int]) -> tuple[int, float]:
    from rete import Engine, Fact, V

    start = time.perf_counter()

    class Guest(Fact):
        name: int
        sex: str
        hobby: int

    class LastSeat(Fact):
        seat: int

    class Seating(Fact):
        id: int
        parent: int
        seat: int
        name: int
        copied: bool

    class Path(Fact):
        id: int
        name: int
        seat: int

    class Chosen(Fact):
        id: int
        name: int
        hobby: int

    class Phase(Fact):
        name: str

    class Counter(Fact):
        next: int

    engine = Engine(order="newest")

    @engine.rule(Phase.of("start").bind(V.phase), Guest.of(V.name), Counter.of(V.new))
    def seat_first(phase: Phase, name: int, new: int) -> None:
        engine.insert(Seating(new, 0, 1, name, True), Path(new, name, 1))
        engine.modify(Counter(new), next=new + 1)
        engine.modify(phase, name="choose")

    @engine.rule(
        Phase.of("choose").bind(V.phase),
        Seating.of(id=V.id, seat=V.seat, name=V.left, copied=True),
        Guest.of(V.left, V.sex, V.hobby),
        Guest.of(V.name, V.other, V.hobby),
        V.other != V.sex,
        ~Path.of(V.id, V.name),
        ~Chosen.of(V.id, V.name, V.hobby),
        Counter.of(V.new),
    )
    def seat_next(phase: Phase, id: int, seat: int, name: int, hobby: int, new: int) -> None:
        engine.insert(Seating(new, id, seat + 1, name, False), Path(new, name, seat + 1))
        engine.insert(Chosen(id, name, hobby))
        engine.modify(phase, name="copy")
        engine.modify(Counter(new), next=new + 1)

    @engine.rule(
        Phase.of("copy"),
        Seating.of(id=V.id, parent=V.parent, copied=False),
        Path.of(V.parent, V.name, V.seat),
        ~Path.of(V.id, V.name),
        salience=1,
    )
    def copy_path(id: int, name: int, seat: int) -> None:
        engine.insert(Path(id, name, seat))

    @engine.rule(Phase.of("copy").bind(V.phase), Seating.of(copied=False).bind(V.seating))
    def copied(phase: Phase, seating: Seating) -> None:
        engine.modify(seating, copied=True)
        engine.modify(phase, name="check")

    @engine.rule(
        Phase.of("check").bind(V.phase), LastSeat.of(V.seat), Seating.of(seat=V.seat), salience=1
    )
    def finish(phase: Phase) -> None:
        engine.modify(phase, name="done")

    @engine.rule(Phase.of("check").bind(V.phase))
    def go_on(phase: Phase) -> None:
        engine.modify(phase, name="choose")

    @engine.rule(
        Phase.of("done"),
        LastSeat.of(V.last),
        Seating.of(id=V.id, seat=V.last),
        Path.of(V.id, V.name, V.seat),
    )
    def report(seat: int, name: int) -> None:
        table[seat] = name

    engine.insert(*(Guest(*guest) for guest in guests), LastSeat(seats), Counter(1), Phase("start"))
    return engine.run(), start


def check_seating(guests: Guests, seats: int, table: dict[int, int]) -> None:
    assert sorted(table) == list(range(1, seats + 1)) and len(set(table.values())) == seats
    for left, right in pairwise(table[seat] for seat in sorted(table)):
        own, other = ([guest for guest in guests if guest[0] == name] for name in (left, right))
        assert any(a[1] != b[1] and a[2] == b[2] for a in own for b in other)


def seat_guests(engine: str, seats: int) -> None:
    guests = invite(seats)
    table: dict[int, int] = {}
    firings, start = {"clips": in_clips, "rete": in_rete}[engine](guests, seats, table)
    seconds = time.perf_counter() - start
    check_seating(guests, seats, table)
    report_time(seconds, firings)
    # Many seatings are right, so the engines are compared by how often their rules fired.
    print(firings)


if __name__ == "__main__":
    seat_guests(sys.argv[1], int(sys.argv[2]))
