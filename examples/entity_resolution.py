"""Records that describe the same company, and a wrong link taken back."""

from rete import Engine, Fact, V, agg


class Record(Fact):
    id: str
    domain: str | None
    phone: str | None
    spent: int


class Same(Fact):
    a: str
    b: str


class Shared(Fact):
    """A phone number that says nothing about who is behind it, such as a serviced office's."""

    phone: str


engine = Engine()
engine.equivalence(Same)
engine.derive(Same.of(V.id, V.id), when=[Record.of(V.id)])
engine.derive(
    Same.of(V.a, V.b),
    when=[Record.of(V.a, domain=V.d), Record.of(V.b, domain=V.d), V.d != None],  # noqa: E711
)
engine.derive(
    Same.of(V.a, V.b),
    when=[
        Record.of(V.a, phone=V.phone),
        Record.of(V.b, phone=V.phone),
        V.phone != None,  # noqa: E711
        ~Shared.of(V.phone),
    ],
)
spending = engine.query(
    V.total == agg.sum(V.spent, Same.of(V.id, V.other), Record.of(V.other, spent=V.spent))
)


def companies(when: str) -> list[list[str]]:
    found = sorted(map(sorted, engine.classes(Same)))
    print(f"{when}: {found}; crm-1's company has spent {spending(id='crm-1')[0].total}")
    return found


engine.load(
    Record,
    [
        ("crm-1", "mill.example", "555-0100", 120),
        ("shop-7", "mill.example", None, 30),
        ("mail-3", None, "555-0100", 0),
        ("crm-2", "forge.example", "555-0199", 900),
        ("shop-9", "forge.example", None, 45),
        ("crm-3", "kiln.example", "555-0199", 10),
    ],
)
mill, forge = ["crm-1", "mail-3", "shop-7"], ["crm-2", "shop-9"]
assert companies("by domain and phone") == [mill, sorted([*forge, "crm-3"])]

engine.insert(Same("shop-7", "shop-9"))
assert len(companies("with a link made by mistake")) == 1

engine.retract(Same("shop-7", "shop-9"))
engine.insert(Shared("555-0199"))
assert companies("with that taken back, and a shared phone set aside") == [mill, forge, ["crm-3"]]
