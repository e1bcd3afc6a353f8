"""Queries answered on demand, over inserted and derived facts."""

from rete import Engine, Fact, V, agg


class ReportsTo(Fact):
    employee: str
    manager: str


class Salary(Fact):
    employee: str
    amount: int


class Under(Fact):
    employee: str
    manager: str


engine = Engine()
engine.derive(Under.of(V.employee, V.manager), when=[ReportsTo.of(V.employee, V.manager)])
engine.transitive(Under)
engine.load(ReportsTo, [("cto", "ceo"), ("developer", "cto"), ("tester", "cto"), ("cfo", "ceo")])
engine.load(Salary, {"employee": ["cto", "cfo", "developer", "tester"], "amount": [9, 8, 6, 5]})

chain = {match.manager for match in engine.match(Under.of("tester", V.manager))}
print("above the tester:", sorted(chain))
assert chain == {"cto", "ceo"}

payroll = engine.query(
    V.total == agg.sum(V.amount, Under.of(V.employee, V.manager), Salary.of(V.employee, V.amount))
)
[before] = payroll(manager="cto")
engine.modify(ReportsTo("tester", "cto"), manager="cfo")
[after] = payroll(manager="cto")
print(f"payroll under the cto: {before.total}, and {after.total} once the tester has moved")
assert (before.total, after.total) == (11, 6)
