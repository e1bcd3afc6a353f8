"""Event time, case by case. test_replays.py has the random streams."""

import asyncio
import math
import time
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy
import pandas
import pytest

from rete import (
    ConditionError,
    Engine,
    EventClock,
    Fact,
    FactError,
    InputError,
    LimitError,
    RuleError,
    RuleSet,
    V,
    absent,
    agg,
    either,
    exists,
    forall,
)


class Login(Fact, time="at", keep=600):
    at: object
    user: str = "ann"
    ok: bool = True


class Payment(Fact, time="at"):
    at: object
    user: str = "ann"
    amount: float = 1


class Job(Fact):
    id: int
    timeout: object = None


class Stream:
    """An engine with an event clock, whose rules log the present and their variables."""

    def __init__(self, *options, **named):
        self.clock, self.log = EventClock(*options, **named), []
        self.engine = Engine(clock=self.clock)

    def rule(self, *conditions, **options):
        return self.engine.rule(*conditions, **options)(
            lambda **values: self.log.append((self.clock.now, *values.values()))
        )

    def play(self, *events, until=None):
        self.engine.insert(*events)
        if until is not None:
            self.clock.advance(until)
        self.engine.run()
        return self.log


@pytest.fixture
def stream():
    return Stream()


@pytest.mark.parametrize(("window", "size"), [(0.25, 3), (0.3, 4)])
@pytest.mark.parametrize("zero", [0, 1.7e9])
def test_the_size_of_a_window_never_wavers(stream, window, size, zero):
    stream.rule(Payment.of().within(0), V.n == agg.count(Payment.of().within(window)))
    log = stream.play(*[Payment(zero + n * 0.1) for n in range(500)])
    assert [n for _, n in log] == [min(n, size) for n in range(1, 501)]


def test_a_deadline_between_two_events_is_not_skipped(stream):
    stream.rule(Login.of(V.at), absent(Payment.of(V.paid), V.paid >= V.at), after=60)
    assert stream.play(Login(0), Payment(600)) == [(60, 0)]


def test_a_login_that_leaves_its_window_raises_no_alert_on_an_old_payment(stream):
    stream.rule(Payment.of(V.at, V.user).within(0), ~Login.of(user=V.user).within(300))
    assert stream.play(Login(0), Payment(300), Payment(301), until=5000) == [(301, 301, "ann")]


def test_five_failures_give_one_alert(stream):
    stream.rule(agg.count(Login.of(user=V.user, ok=False).within(60), by=V.user) >= 3)
    assert stream.play(*[Login(n, ok=False) for n in range(5)], until=5000) == [(2, "ann")]


def test_a_slow_callback_loses_no_event(stream):
    stream.rule(Login.of(V.at))
    assert len(stream.play(*[Login(1000 * n) for n in range(20)])) == 20
    assert stream.engine.facts(Login) == [Login(19_000)]


def test_an_instant_has_its_events_then_its_deadlines_then_its_leavings(stream):
    stream.rule(Login.of(V.at, "ann").within(10), after=10).on_unmatch(
        lambda: stream.log.append("left")
    )
    stream.rule(Payment.of(amount=V.amount))
    assert stream.play(Login(0), Payment(10, amount=2), Payment(10)) == [(10, 2), (10, 1)]
    assert stream.play(until=10.000001)[2:] == [(10, 0), "left"]


def test_events_wait_unseen_and_can_be_retracted_meanwhile():
    stream = Stream(lateness=20)
    stream.play(Payment(100), Payment(101, amount=math.nan), Payment(102), Payment(120))
    assert stream.engine.facts(Payment) == [Payment(100)]
    assert (stream.clock.now, stream.clock.watermark) == (100, 100)
    stream.engine.retract(Payment(101, amount=float("nan")), Payment(100), Payment(120))
    stream.play(until=200)
    assert stream.engine.facts(Payment) == [Payment(102)]


def test_a_late_event_is_refused_with_its_whole_call(stream):
    stream.play(Payment(100))
    with pytest.raises(FactError, match=r"0\.5 seconds before the watermark.*max_ahead") as caught:
        stream.engine.insert(Job(1), Payment(200), Payment(99.5))
    assert caught.value.fact == Payment(99.5)
    stream.play()
    assert (stream.engine.count(Fact), stream.clock.watermark) == (1, 100)


def test_lateness_is_judged_as_the_call_begins(tmp_path):
    late = []
    stream = Stream(on_late=late.append)
    (tmp_path / "log.csv").write_text("at\n" + "".join(f"{n}\n" for n in range(150_000, 9, -1)))

    class Tick(Fact, time="at", keep=3):
        at: int

    stream.play(until=20)
    stream.engine.load(Tick, tmp_path / "log.csv")
    stream.play()
    assert late == [Tick(n) for n in range(19, 9, -1)]
    assert stream.engine.count(Tick) == 4


def test_on_late_may_use_the_engine_and_takes_the_call_with_it_if_it_raises():
    stream = Stream(on_late=lambda event: stream.engine.insert(Job(1 // event.at)))
    stream.play(Payment(5))
    stream.play(Payment(1))
    with pytest.raises(ZeroDivisionError):
        stream.engine.insert(Payment(9), Payment(0))
    assert (stream.engine.facts(Job), stream.clock.watermark) == ([Job(1)], 5)


def test_max_ahead_refuses_a_leap_but_not_a_long_history():
    stream = Stream(lateness=5, max_ahead=100)
    stream.play(*[Payment(n) for n in range(900, -1, -100)])
    with pytest.raises(FactError, match=r"101 seconds later .* clock\.advance"):
        stream.engine.insert(Payment(1001))
    stream.clock.advance(5000)
    stream.play(Payment(5001), until=6000)
    assert stream.engine.count(Payment) == 11


NO_TIMES = [None, math.nan, math.inf, "12:00", True, date(2025, 1, 1), pandas.NaT, 10**30, 1j]


@pytest.mark.parametrize("at", [*NO_TIMES, Decimal("NaN"), numpy.timedelta64(1, "s")], ids=repr)
def test_an_event_needs_a_time(stream, at):
    with pytest.raises(FactError, match="no time") as caught:
        stream.engine.insert(Payment(1), Payment(at))
    assert (caught.value.field, stream.clock.watermark) == ("at", None)
    with pytest.raises(RuleError, match="advance"):
        stream.clock.advance(at)


def test_times_of_any_spelling_are_put_in_one_order(stream):
    times = [
        Decimal("0.5"),
        numpy.int32(1),
        datetime(1970, 1, 1, 1, 0, 2, tzinfo=timezone(timedelta(hours=1))),
        numpy.float32(2.5),
        pandas.Timestamp("1970-01-01 00:00:03", tz="UTC"),
    ]
    stream.rule(Payment.of(V.at).within(0))
    log = stream.play(*map(Payment, reversed(times)))
    assert [(now.timestamp(), at) for now, at in log] == list(
        zip([0.5, 1, 2, 2.5, 3], times, strict=True)
    )


def test_naive_and_aware_datetimes_do_not_mix(stream):
    naive, aware = datetime(2025, 1, 1), datetime(2025, 1, 2, tzinfo=UTC)
    with pytest.raises(FactError, match="aware"):
        stream.engine.insert(Payment(naive), Login(aware))
    stream.play(Login(aware))
    with pytest.raises(FactError, match="naive"):
        stream.engine.insert(Payment(naive))
    with pytest.raises(RuleError, match="naive"):
        stream.clock.advance(naive)
    assert stream.clock.now == aware


def test_mistakes_are_named(stream):
    for mistake, message in [
        (lambda: Login.of().within(601), "longer than the 600"),
        (lambda: Login.of().within(-1), "from 0 up"),
        (lambda: Login.of().within(1).within(1), "already"),
        (lambda: Job.of().within(1), "no time"),
        (lambda: Fact.of().within(1), "no time"),
        (lambda: Engine().rule(Login.of().within(1))(lambda: None), "EventClock"),
        (lambda: Engine().match(Login.of().within(1)), "EventClock"),
        (lambda: Engine(clock=stream.clock), "has an engine"),
        (lambda: EventClock(follow=3), "follow"),
        (lambda: EventClock(on_late=asyncio.sleep), "plain function"),
        (lambda: stream.engine.insert(Job(1), ttl=5), "not started"),
        (lambda: stream.engine.derive(Login.of(V.t).within(1), [Job.of(V.t)]), "head"),
        (lambda: stream.engine.derive(Login.of(V.t + 1), [Login.of(V.t).within(1)]), "a window"),
        (lambda: stream.rule(Job.of(), after=V.timeout), "timeout"),
    ]:
        with pytest.raises(RuleError, match=message):
            mistake()
    stream.play(Login(1))
    for mistake, message in [
        (lambda: Engine().insert(Login(1)), "EventClock"),
        (lambda: Engine().load(Login, [(1,)]), "EventClock"),
        (lambda: stream.engine.insert(Login(2, [])), "hashable"),
        (lambda: stream.engine.modify(Login(1), at=2), "time"),
        (lambda: type("Bad", (Job,), {}, time="at"), "'at' is not"),
        (lambda: type("Bad", (Job,), {}, keep=1), "needs time="),
        (lambda: type("Bad", (Login,), {}, keep="1h"), "from 0 up"),
    ]:
        with pytest.raises(FactError, match=message):
            mistake()


def test_a_rule_that_is_added_live_sees_what_is_kept_and_replays_nothing(stream):
    stream.play(Login(0), Login(500), Login(690), Login(700))
    stream.rule(Login.of(V.at), name="kept")
    stream.rule(V.n == agg.count(Login.of().within(10)), name="recent")
    assert sorted(stream.play()) == [(700, 2), (700, 500), (700, 690), (700, 700)]


def test_a_modified_or_replaced_event_leaves_at_its_own_time(stream):
    class Beat(Fact, time="at", key="host", keep=30):
        at: int
        host: str

    stream.rule(Job.of(V.id), ~Beat.of().within(10))
    stream.play(Beat(0, "a"), Login(1), Login(2))
    stream.engine.insert(Job(1))
    stream.engine.modify(Login(1), ok=False)
    assert stream.play(Beat(8, "a"), until=30) == [(18, 1)]
    assert stream.engine.count(Beat) == 1
    stream.play(until=601.5)
    assert stream.engine.facts(Login) == [Login(2)]


def test_a_window_has_the_events_of_subclasses(stream):
    class Refund(Payment):
        reason: str = ""

    stream.rule(V.total == agg.sum(V.amount, Payment.of(amount=V.amount).within(5)))
    log = stream.play(Payment(0), Refund(2, amount=-3), until=20)
    assert log[1:] == [(0, 1), (2, -2), (5, -3), (7, 0)]


def test_a_derived_event_enters_its_window_at_its_own_time(stream):
    class Reminder(Fact, time="at"):
        at: object

    stream.engine.derive(Reminder.of(V.at + 100), [Payment.of(V.at)])
    stream.rule(Reminder.of(V.at).within(0))
    stream.play(Payment(0), Payment(30))
    with stream.engine.assuming():
        assert stream.play(until=110) == [(100, 100)]
    assert stream.play(until=500) == [(100, 100), (100, 100), (130, 130)]


@pytest.mark.parametrize("batch", [1, 9])
def test_the_events_that_callbacks_insert_do_not_depend_on_the_batches(batch):
    stream = Stream(lateness=2)
    rule = stream.engine.rule(Payment.of(V.at).within(3))(
        lambda at, engine: engine.insert(Login(at + 1, "soon"))
    )
    rule.on_unmatch(lambda engine: engine.insert(Login(stream.clock.now, "left")))
    stream.rule(Login.of(user=V.user).within(0))
    events = [Payment(0), Login(1), Login(3), Login(50)]
    for start in range(0, len(events), batch):
        stream.play(*events[start : start + batch])
    assert stream.log == [(1, "soon"), (1, "ann"), (3, "ann"), (3, "left")]


def test_ttl_counts_in_event_time(stream):
    stream.play(until=10)
    stream.engine.insert(Job(1), Payment(15), ttl=10)
    assert [stream.play(until=t) or stream.engine.count(Fact) for t in (20, 21, 25, 26)] == [
        2,
        1,
        1,
        0,
    ]


def test_a_wait_begins_when_time_does(stream):
    stream.rule(Job.of(V.id), after=30)
    assert stream.play(Job(1)) == []
    assert stream.play(Payment(1000), Payment(2000)) == [(1030, 1)]


def test_a_wait_may_be_computed_on_an_ordinary_clock():
    now, log, errors = 0, [], []
    engine = Engine(clock=lambda: now, on_error=errors.append)
    rule = engine.rule(Job.of(V.id, V.timeout), after=V.timeout)(lambda **v: log.append(v["id"]))
    engine.insert(Job(1, 30), Job(2, timedelta(seconds=10)), Job(3, 0), Job(4, None), Job(5, -1))
    assert "30 more seconds" in str(engine.why_not(rule, id=1))
    for now in (0, 9, 10, 30):  # noqa: B007
        engine.run()
        log.append("|")
    assert log == [3, "|", "|", 2, "|", 1, "|"]
    assert [type(error) for error in errors] == [ConditionError] * 2
    assert "after=V.timeout" in str(errors[0])


def test_a_clock_that_follows_another_lets_deadlines_pass_on_a_quiet_stream():
    wall = 1000
    stream = Stream(lateness=5, follow=lambda: wall)
    stream.rule(Job.of(V.id), after=60)
    stream.play()
    wall = 2000
    assert stream.play(Job(1)) == []
    with pytest.raises(FactError, match="late"):
        stream.engine.insert(Payment(1994))
    wall = 2066
    assert stream.play() == [(2055, 1)]


def test_serving_wakes_for_an_event_an_advance_and_a_followed_deadline():
    async def main(stream, act):
        stream.engine.rule(Payment.of(), after=0.05)(lambda engine: engine.halt())
        serving = asyncio.create_task(stream.engine.serve())
        for step in act:
            await asyncio.sleep(0.01)
            assert not serving.done()
            step()
        return await asyncio.wait_for(serving, 30)

    still, live = Stream(lateness=10), Stream(lateness=0.05, follow=time.time)
    steps = [lambda: still.engine.insert(Payment(0)), lambda: still.clock.advance(1)]
    assert asyncio.run(main(still, steps)) == 1
    assert asyncio.run(main(live, [lambda: live.engine.insert(Payment(time.time() + 0.1))])) == 1


def test_only_an_engine_with_event_time_restores_it(stream, tmp_path):
    stream.engine.insert(Payment(1))
    stream.engine.save(tmp_path / "state", classes=[Payment])
    with pytest.raises(InputError, match="EventClock"):
        Engine().restore(tmp_path / "state", classes=[Payment])


def test_a_changed_window_is_another_rule(stream):
    stream.play(Payment(0))
    for window in (10, 10, 20):
        rules = RuleSet()
        rules.rule(Payment.of().within(window), name="r")(lambda w=window: stream.log.append(w))
        stream.engine.add_rules(rules, name="all")
        stream.play()
    assert stream.log == [10, 20]


def test_explanations_show_the_window(stream):
    rule = stream.rule(Payment.of(user=V.user).within(2.5).bind(V.payment))
    stream.play(Payment(0), until=9)
    assert "Payment.of(user=V.user).within(2.5)" in str(stream.engine.why_not(rule))
    assert "within 2.5 s" in str(stream.engine.plan(rule))


def test_events_in_the_repeated_hour_are_not_taken_for_each_other(stream):
    zone = ZoneInfo("Europe/London")
    events = [Payment(datetime.fromtimestamp(1729987200 + 600 * n, zone)) for n in range(12)]
    stream.rule(Payment.of().within(0))
    assert [now.timestamp() for (now,) in stream.play(*events)] == [
        e.at.timestamp() for e in events
    ]
    stream.engine.retract(*events[1:])
    assert [fact.at.timestamp() for fact in stream.engine.facts(Payment)] == [1729987200]


def test_naive_times_cannot_follow_the_system_clock_away_from_utc(monkeypatch):
    monkeypatch.setattr(time, "timezone", 18_000)
    with pytest.raises(FactError, match=r"follow=datetime\.now"):
        Stream(follow=time.time).engine.insert(Payment(datetime.now()))


@pytest.mark.parametrize("limit", [2e6, 10e6])
def test_events_that_have_filled_the_memory_can_still_be_played(limit):
    engine = Engine(clock=EventClock(), max_memory=limit)
    with pytest.raises(LimitError):
        for n in range(10**6):
            engine.insert(Login(n, str(n)))
    engine.run()
    assert engine.count(Login) == 601


def test_a_task_is_told_if_the_stream_has_gone_past_its_event(stream):
    async def slow():
        with stream.engine.transaction():
            stream.engine.insert(Payment(5))
            await asyncio.sleep(0)

    async def main():
        task = asyncio.create_task(slow())
        await asyncio.sleep(0)
        stream.play(Payment(20))
        await task

    with pytest.raises(FactError, match="15 seconds before the watermark"):
        asyncio.run(main())
    assert stream.engine.facts(Payment) == [Payment(20)]


def test_on_fire_tells_of_events_that_begin_or_cease_to_wait():
    firings = []
    engine = Engine(clock=EventClock(), on_fire=firings.append)

    @engine.rule(Job.of())
    def reschedule():
        engine.retract(Login(5))
        engine.insert(Login(7), Login(8))
        engine.retract(Login(8))

    engine.insert(Job(1), Login(5))
    engine.run()
    assert [(list(f.inserted), list(f.retracted)) for f in firings] == [([Login(7)], [Login(5)])]


def test_the_facts_of_a_class_that_has_gained_a_time_count_as_played(stream, tmp_path):
    old = type("Sale", (Fact,), {"__annotations__": {"at": int}})
    new = type("Sale", (Fact,), {"__annotations__": {"at": int}}, time="at", keep=5)
    stream.engine.insert(old(1), old(2))
    stream.engine.save(tmp_path / "state", classes=[old])
    stream = Stream()
    stream.engine.restore(tmp_path / "state", classes=[new])
    stream.play(until=6.5)
    assert stream.engine.facts(new) == [new(2)]


class Owner(Fact):
    user: str
    bank: str


a = V.amount
NESTED = {
    "sum": lambda window: V.x == agg.sum(a, window),
    "count": lambda window: agg.count(window) > 10**9,
    "max": lambda window: V.x == agg.max(a, window),
    "min": lambda window: V.x == agg.min(a, window),
    "mean": lambda window: V.own > 3 * agg.mean(a, window),
    "median": lambda window: V.x == agg.median(a, window),
    "top": lambda window: V.x == agg.top(3, a, window),
    "filtered": lambda window: agg.sum(a, window, a > 0) > 10**9,
    "computed": lambda window: V.x == agg.sum(a * 2 + 1, window),
    "tested in Python": lambda window: V.x == agg.count(window, lambda amount: amount > 0),
    "joined": lambda window: V.x == agg.count(window, Owner.of(V.user)),
    "two windows": lambda window: agg.count(window) > 9 * agg.count(Payment.of().within(5)),
    "all keys": lambda window: (
        V.x == agg.sum(a / 2, Payment.of(amount=a).within(window._term[4] / 1e6))
    ),
    "by a joined key": lambda window: (
        Owner.of(V.user, V.bank),
        agg.sum(
            a,
            Payment.of(user=V.other, amount=a).within(window._term[4] / 1e6),
            Owner.of(V.other, V.bank),
        )
        > 10**9,
    ),
    "above its own": lambda window: V.x == agg.count(window, a > V.own / 2),
    "absent": lambda window: absent(window),
    "absent above": lambda window: absent(window, a > V.own),
    "absent filtered": lambda window: absent(window, a % 7 == 8),
    "exists filtered": lambda window: exists(window, 1 / a > 0),
    "forall": lambda window: forall(window, a > 0),
    "in either": lambda window: either(V.own < 0, agg.count(window, a > 0) > 10**9),
}


@pytest.mark.filterwarnings("ignore:V.amount is used only once")
@pytest.mark.parametrize("kind", NESTED)
@pytest.mark.parametrize("setting", ["alone", "in a crowd", "assumed", "derived", "asked"])
def test_an_event_costs_the_same_in_a_window_of_any_size(kind, setting):
    def event(n):
        return Payment(n, ("ann", "bob")[n % 2], n + 0.5)

    def work(size):
        stream = Stream()
        now = Payment.of(user=V.user, amount=V.own).within(0)
        nested = NESTED[kind](Payment.of(user=V.user, amount=a).within(size))
        if setting == "derived":
            stream.engine.derive(Job.of(V.user), [now, nested])
            stream.rule(Job.of())
        for n in range({"in a crowd": 12, "derived": 0, "asked": 0}.get(setting, 1)):
            stream.rule(now, V.own != n, nested, name=f"r{n}")
        query = stream.engine.query(Owner.of(V.user), Payment.of(amount=V.own).within(0), nested)
        stream.play(Owner("ann", "x"), Owner("bob", "y"), *map(event, range(2 * size)))
        for n in range(2 * size, 2 * size + 200):
            if n == 2 * size + 100:  # By now `max` and `min` have sorted their groups, if need be.
                before = stream.engine.stats().tuple_accesses
            if setting == "assumed":
                with stream.engine.assuming(event(2 * size + 3 + n % 2)):
                    stream.play()
            else:
                stream.play(event(n))
            if setting == "asked":
                query(user=event(n).user)
        return stream.engine.stats().tuple_accesses - before

    assert work(2000) < 2 * work(125)
