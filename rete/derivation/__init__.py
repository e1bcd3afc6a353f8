"""Derived facts: computing them, and keeping them up to date as other facts change.

Classes that are derived from each other form a *stratum*, which is one node of the network. The
design follows Hu, Motik and Horrocks, "Modular Materialisation of Datalog Programs".

Planning:

- `catalog` knows where each class's facts are, and has strata planned when they are first read.
- `stratum_planner` chooses a module for each class of a stratum, and plans its clauses.
- `stratum_builder` puts the resulting joins inside the stratum.
- `parts` records what each clause has added, so that it can be removed on its own.
- `equivalence_plan` plans the clauses of an equivalence relation.

Deriving on demand:

- `demand` plans a stratum that derives only what bears on some values. Start there.
- `shapes` and `costs` tell it how values can flow into a clause, and in which order they should.
- `choice` decides between demand and building in full, and `supervision` when to decide again.
- `class_reader` is the builder through which the planner gets either.
- `questions` keeps what a query has derived for its next question.
- `view` is the catalog's interface to these.

Running:

- `stratum` has the update algorithm, DRed with counters. Start there.
- `modules` has the interface that the algorithm calls, and the general seminaive module.
- `transitive` and `equivalence` are faster modules for those two kinds of relation.
- `best` is the module for `least` and `greatest`.
- `links` has the input of an equivalence, and finds the pieces into which a class breaks.
- `sleepers` runs only those of a class's many clauses that a change concerns.
- `parallel` builds independent strata on several threads.
- `one_shot` frees all that it can as it goes, for facts that will never change.
"""
