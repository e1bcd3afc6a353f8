"""The model's world, with further steps for decision tables and `as_fact`."""

import tempfile
from pathlib import Path

import attrs

from model.programs import PAIRS, random_fact
from model.world import STEPS, World
from rete import Fact, as_fact, decision_table


class Verdict(Fact):
    x: object
    row: int


class RequestWorld(World):
    def insert_as_fact(self, random):
        fact = random_fact(random)
        self.log.append(("insert as_fact", fact))
        made = as_fact(type(fact), attrs.asdict(fact))
        self.engine.insert(made)
        self.change(self.put_all, [made], None)
        assert type(made) is type(fact) and repr(made) == repr(fact)

    def judge_by_table(self, random):
        """Keep a table on a class, inserted or derived, through some changes and replacements."""
        cls, hit = random.choice(PAIRS), random.choice(["first", "all"])
        rows = []
        for _ in range(3):
            rows.insert(random.randint(0, len(rows)), random.sample(range(4), random.randrange(3)))
            self.log.append(("table", cls, hit, list(rows)))
            lines = [f'"{", ".join(map(str, row)) or "-"}",{n}' for n, row in enumerate(rows)]
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "table.csv")
                path.write_text("\n".join(["y,row", *lines]))
                table = decision_table(path, when=cls, then=Verdict, hit=hit)
            self.engine.add_rules(table, name="table")
            getattr(self, random.choice(["insert", "retract", "modify", "load"]))(random)
            expected = {
                (fact.x, number)
                for fact in self.current()[0]
                if isinstance(fact, cls)
                for fitting in [[n for n, row in enumerate(rows) if not row or fact.y in row]]
                for number in fitting[: 1 if hit == "first" else None]
            }
            # Tuples, unlike these facts, are equal if they hold the same NaN.
            assert {(each.x, each.row) for each in self.engine.facts(Verdict)} == expected
        self.engine.remove("table")
        assert self.engine.count(Verdict) == 0


REQUEST_STEPS = STEPS | {"insert_as_fact": 1, "judge_by_table": 0.7}
