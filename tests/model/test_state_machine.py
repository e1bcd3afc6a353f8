"""Random programs and histories, against the naive evaluator."""

import os
import random

from hypothesis import HealthCheck, note, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from model.naive import TooLarge
from model.request_world import REQUEST_STEPS, RequestWorld
from model.strict_world import STRICT_STEPS, StrictWorld


# Steps are drawn by weight in one rule: Hypothesis would switch whole rules off, and a history
# without runs or without facts compares nothing.
@seed(int(os.environ.get("RETE_SEED", "0")))
class EngineMachine(RuleBasedStateMachine):
    kind, steps = RequestWorld, REQUEST_STEPS

    @initialize(
        order=st.sampled_from(["oldest", "newest"]),
        batch=st.sampled_from([None, 1, 3]),
        derives=st.sampled_from([None, "on demand", "in full"]),
    )
    def start(self, order, batch, derives):
        self.world = self.kind(order, batch, derives)

    @rule(number=st.integers(0, 2**64))
    def step(self, number):
        chance = random.Random(number)
        [name] = chance.choices(list(self.steps), list(self.steps.values()))
        self.world.log.clear()
        try:
            getattr(self.world, name)(chance)
        except TooLarge:
            self.world = self.kind(self.world.order, self.world.batch, self.world.derives)
        finally:
            for entry in self.world.log:
                note(entry)


@seed(int(os.environ.get("RETE_SEED", "0")))
class StrictMachine(EngineMachine):
    kind, steps = StrictWorld, STRICT_STEPS


TestEngineMachine = EngineMachine.TestCase
TestEngineMachine.settings = settings(
    max_examples=int(os.environ.get("RETE_EXAMPLES", "400")),
    stateful_step_count=60,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
TestStrictMachine = StrictMachine.TestCase
TestStrictMachine.settings = settings(
    TestEngineMachine.settings,
    max_examples=TestEngineMachine.settings.max_examples // 4,
    stateful_step_count=40,
)
