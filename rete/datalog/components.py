"""Instantiates components, and so turns a program into plain statements with dotted names.

    .comp Graph<Node> { .decl edge(a: Node, b: Node) }        .decl roads.edge(a: City, b: City)
    .init roads = Graph<City>

An instance has the statements of its component and of that one's bases, with the type parameters
filled in. Its name then goes in front of each relation and type that it declares. Any other name is
left for the instance around it to claim, or else is global.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from rete.datalog.syntax import (
    MAX_DEPTH,
    Component,
    Declaration,
    Directive,
    FunctorDeclaration,
    Instance,
    Mistake,
    Name,
    Override,
    Plain,
    Reference,
    Statement,
    SyntaxNode,
    TextRule,
    TypeDeclaration,
)
from rete.datalog.vocabulary import refuse_repeats
from rete.errors import counted, suggestion

# Each use of a component counts as 50 statements, and each statement once for each level it is in.
_MOST_STATEMENTS = 500_000

Renaming = Callable[[str], str]


class Definition:
    """A component, with the one that it is declared in. The program itself is the outermost."""

    def __init__(self, component: Component, outer: Definition | None) -> None:
        self.component, self.outer = component, outer
        inner = [each for each in component.body if isinstance(each, Component)]
        refuse_repeats([each.head.name for each in inner], "the component")
        refuse_repeats([s.name for s in component.body if isinstance(s, Instance)], "the instance")
        refuse_repeats(component.head.arguments, "the parameter")
        self.inner = {each.head.name.text: Definition(each, self) for each in inner}


class Argument(NamedTuple):
    """What a parameter stands for. As a component's name, it is sought from `place` outwards."""

    text: str
    place: Scope


class Scope(NamedTuple):
    """A component with the arguments for its parameters, and for those of the components around."""

    definition: Definition
    arguments: Mapping[str, Argument]

    def resolved(self, name: str) -> Argument:
        return self.arguments.get(name) or Argument(name, self)


def instantiated(statements: Sequence[Statement]) -> list[Plain]:
    if not any(isinstance(each, Component | Instance | Override) for each in statements):
        return list(statements)  # type: ignore[arg-type]
    for each in statements:
        if isinstance(each, Override):
            raise Mistake(".override belongs in a component that has a base.", each.name.span)
    program = Definition(Component(Reference(Name("", (0, 0)), ()), (), statements), None)
    instantiator = _Instantiator()
    for definition in program.inner.values():  # Check the overrides even of those that are unused.
        head, _, body = definition.component
        if not head.arguments and any(isinstance(each, Override) for each in body):
            instantiator.contents(Scope(definition, {}), 1)
    return instantiator.contents(Scope(program, {}), 0)


class _Instantiator:
    def __init__(self) -> None:
        self._made = 0
        self._of_instances: set[SyntaxNode] = set()  # The heads of the rules that those have made.
        self._searching: set[Definition] = set()

    def contents(self, scope: Scope, depth: int) -> list[Plain]:
        """The statements of a component and its bases, before the instance's name goes on."""
        component, found = scope.definition.component, list[Plain]()
        for base in component.bases:
            found += self._included(base, scope, depth)
        for override in (each for each in component.body if isinstance(each, Override)):
            # A base that is a parameter cannot have known what would be overridden.
            is_free = any(base.name.text in scope.arguments for base in component.bases)
            found = self._overridden(found, override.name, is_free)
        for each in component.body:
            if isinstance(each, Instance):
                made = list(_prefixed(self._included(each.component, scope, depth), each.name.text))
                self._of_instances.update(
                    h for s in made if isinstance(s, TextRule) for h in s.heads
                )
                found += made
            elif isinstance(each, FunctorDeclaration) and depth:
                raise Mistake("declare a functor outside all components.", each.name.span)
            elif not isinstance(each, Component | Override):
                found.append(
                    _renamed(each, str, lambda name: scope.resolved(name).text)
                    if scope.arguments
                    else each
                )
        return found

    def _included(self, reference: Reference, scope: Scope, depth: int) -> list[Plain]:
        name, span = reference.name
        if depth > MAX_DEPTH:
            message = f"{name} inherits from itself or contains itself, or is nested too deeply."
            raise Mistake(message, span, name)
        found = self.contents(self._applied(reference, scope), depth + 1)
        self._made += len(found) + 50
        if self._made > _MOST_STATEMENTS:
            message = "the components make too many instances and statements."
            raise Mistake(message, span, name)
        return found

    def _applied(self, reference: Reference, scope: Scope) -> Scope:
        """The component that a reference names in some scope, with its arguments."""
        name, place = scope.resolved(reference.name.text)
        known = self._visible(place)
        if name not in known:
            message = f"there is no component {name}. {suggestion(name, known)}"
            raise Mistake(message.strip(), reference.name.span, name)
        definition, around = known[name]
        parameters = definition.component.head.arguments
        if len(parameters) != len(reference.arguments):
            message = f"{name} takes {counted(len(parameters), 'type argument')}."
            raise Mistake(message, reference.name.span, name)
        pairs = zip(parameters, reference.arguments, strict=True)
        given = {parameter.text: scope.resolved(argument.text) for parameter, argument in pairs}
        return Scope(definition, {**scope.arguments, **around, **given})

    def _visible(self, scope: Scope) -> dict[str, Scope]:
        """The components that a scope can name: its own, its bases', and then those around it."""
        outer = scope.definition.outer
        around = {} if outer is None else self._visible(Scope(outer, scope.arguments))
        return around | self._members(scope)

    def _members(self, scope: Scope) -> dict[str, Scope]:
        definition, found = scope.definition, dict[str, Scope]()
        if definition not in self._searching:  # Its bases are sought without their own help.
            self._searching.add(definition)
            for base in definition.component.bases:
                if scope.resolved(base.name.text).text in self._visible(scope):
                    found |= self._members(self._applied(base, scope))
            self._searching.remove(definition)
        return found | {n: Scope(each, scope.arguments) for n, each in definition.inner.items()}

    def _overridden(self, inherited: Sequence[Plain], name: Name, is_free: bool) -> list[Plain]:
        """The inherited statements, without the bases' own rules and facts of one relation."""
        declared = [s for s in inherited if isinstance(s, Declaration) and s.name.text == name.text]
        if not declared or not (is_free or "overridable" in declared[0].qualifiers):
            message = f"no base of this component declares {name.text} as overridable."
            raise Mistake(message, name.span, name.text)
        kept: list[Plain] = []
        for each in inherited:
            if not isinstance(each, TextRule):
                kept.append(each)
            elif heads := [
                h for h in each.heads if h.value != name.text or h in self._of_instances
            ]:
                kept.append(each._replace(heads=heads))
        return kept


def _prefixed(statements: Sequence[Plain], instance: str) -> Iterator[Plain]:
    def claiming(kind: type[Declaration | TypeDeclaration]) -> Renaming:
        own = {each.name.text for each in statements if isinstance(each, kind)}
        return lambda name: f"{instance}.{name}" if name in own else name

    relations, types = claiming(Declaration), claiming(TypeDeclaration)
    return (_renamed(each, relations, types) for each in statements)


def _renamed(statement: Plain, relations: Renaming, types: Renaming) -> Plain:
    def of_type(name: Name) -> Name:
        return name._replace(text=types(name.text))

    def of_node(node: SyntaxNode) -> SyntaxNode:
        renaming = {"atom": relations, "cast": types}.get(node.kind)
        value = renaming(node.value) if renaming else node.value
        return SyntaxNode(node.kind, value, map(of_node, node.parts), node.span)

    if isinstance(statement, TextRule):
        body = statement.body and of_node(statement.body)
        return TextRule(list(map(of_node, statement.heads)), body)
    if isinstance(statement, TypeDeclaration):
        members = list(map(of_type, statement.members))
        return statement._replace(name=of_type(statement.name), members=members)
    name = statement.name._replace(text=relations(statement.name.text))
    if isinstance(statement, Declaration):
        attributes = [(attribute, of_type(type)) for attribute, type in statement.attributes]
        return statement._replace(name=name, attributes=attributes)
    return statement._replace(name=name) if isinstance(statement, Directive) else statement
