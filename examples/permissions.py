"""A permissions service over nested groups and nested folders.

`Can` is defined for every user and document, and here has about 400 million facts. The engine
derives only those that a check, or a watched request, depends on.
"""

from rete import Engine, Fact, RuleSet, V


class Member(Fact):
    member: str  # A user or a group.
    group: str


class Inside(Fact):
    item: str  # A document or a folder.
    folder: str


class Grant(Fact):
    who: str
    action: str
    item: str


class Suspended(Fact):
    user: str


class Granted(Fact):
    who: str
    action: str
    item: str


class Can(Fact):
    user: str
    action: str
    item: str


class Session(Fact):
    """A user has a document open."""

    user: str
    item: str


rules = RuleSet()
granted = Granted.of(V.who, V.action, V.item)
rules.derive(granted, [Grant.of(V.who, V.action, V.item)], name="grant")
rules.derive(
    granted, [Member.of(V.who, V.group), Granted.of(V.group, V.action, V.item)], name="group"
)
rules.derive(
    granted, [Inside.of(V.item, V.folder), Granted.of(V.who, V.action, V.folder)], name="folder"
)
rules.derive(Can.of(V.who, V.action, V.item), [granted, ~Suspended.of(V.who)], name="good standing")


@rules.rule(Session.of(V.user, V.item).bind(V.session), ~Can.of(V.user, "read", V.item))
def close(session: Session, engine: Engine) -> None:
    print(f"closing {session.item}, which {session.user} may no longer read")
    engine.retract(session)


class Permissions:
    def __init__(self) -> None:
        self.engine = Engine(rules)

    def may(self, user: str, action: str, item: str) -> bool:
        return Can(user, action, item) in self.engine

    def explain(self, user: str, action: str, item: str) -> str:
        fact = Can(user, action, item)
        return str(self.engine.why(fact) or self.engine.why_not(fact))

    def open(self, user: str, item: str) -> None:
        if not self.may(user, "read", item):
            raise PermissionError(self.explain(user, "read", item))
        self.engine.insert(Session(user, item))

    def revoke(self, *facts: Member | Inside | Grant) -> None:
        self.engine.retract(*facts)
        self.engine.run()


service = Permissions()
numbers = range(20_000)
service.engine.load(Member, [(f"user {n}", f"team {n // 20}") for n in numbers])
service.engine.load(Member, [(f"team {n // 20}", "staff") for n in numbers])
service.engine.load(Inside, [(f"page {n}", f"chapter {n // 100}") for n in numbers])
service.engine.load(Inside, [(f"chapter {n // 100}", "handbook") for n in numbers])
service.engine.insert(Grant("staff", "read", "handbook"), Grant("team 0", "write", "chapter 7"))

assert service.may("user 3", "write", "page 712") and not service.may(
    "user 33", "write", "page 712"
)
print(service.explain("user 3", "write", "page 712"))

service.open("user 33", "page 712")
service.open("user 3", "page 5")
service.revoke(Member("team 1", "staff"))
assert service.engine.facts(Session) == [Session("user 3", "page 5")]
assert service.engine.stats().bytes < 10_000_000
