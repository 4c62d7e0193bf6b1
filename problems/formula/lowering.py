"""Translate parsed formulas into graphs, given what the model's names stand for."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from partita.problems.formula.evaluate import evaluate
from partita.problems.formula.graph import (
    ONE,
    ZERO,
    Node,
    Table,
    apply,
    constant,
    read,
    select,
    total,
)
from partita.problems.formula.names import CONSTANTS
from partita.problems.formula.scope import Domains, Scope, may_be
from partita.problems.formula.stages import Stages, Summand
from partita.problems.formula.subscripts import Array, element, enter_loop
from partita.problems.formula.syntax import Syntax

# A written-out sum with more addends than this is grouped into patterns like any other sum.
_LONGEST_INLINE_SUM = 32
MAX_ENTRIES = 2**31 - 1


class Lowering:
    def __init__(self) -> None:
        self.domains = Domains()
        self.stages = Stages(self.domains)
        self.values: dict[str, Node | Array] = {}
        # Scalar definitions, so that one which is a sum can be taken apart into its terms.
        self.definitions: dict[str, Syntax] = {}
        self._expanded: set[str] = set()

    def scalar(self, syntax: Syntax, scope: Scope) -> Node:
        operands = syntax.children
        match syntax.kind:
            case "number":
                return constant(syntax.value)
            case "name" | "subscript":
                return self._lookup(syntax, scope)
            case "negate":
                return -self.scalar(operands[0], scope)
            case "not":
                return select(self.scalar(operands[0], scope), ZERO, ONE)
            case "power":
                return self.scalar(operands[0], scope) ** self.scalar(operands[1], scope)
            case "add" if len(operands) > _LONGEST_INLINE_SUM and not scope.nest.loops:
                return self.stages.inner_sum(scope, self.summands(syntax, scope))
            case "add" | "multiply":
                return self._arithmetic(syntax, scope)
            case "conditional":
                condition = self.scalar(operands[0], scope)
                if_true = self.scalar(operands[1], scope.where(condition, True))
                if_false = self.scalar(operands[2], scope.where(condition, False))
                return select(condition, if_true, if_false)
            case "and" | "or":
                return self._short_circuit(syntax.kind == "and", operands, scope)
            case "compare":
                return self._comparison(syntax, scope)
            case "call":
                return self._call(syntax, scope)
        raise syntax.error("a list stands where one number is needed; is a sum(...) missing?")

    def _lookup(self, syntax: Syntax, scope: Scope) -> Node:
        name, given = syntax.value, len(syntax.children)
        value = self._named(name, scope)
        if isinstance(value, Node):
            if given:
                raise syntax.error(f"'{name}' is one number and cannot be indexed")
            return value
        if given != len(value.shape):
            example = ", ".join("ijklmn"[: len(value.shape)])
            raise syntax.error(
                f"'{name}' has shape {list(value.shape)}, so it needs {len(value.shape)} "
                f"{'index' if len(value.shape) == 1 else 'indices'}, as in {name}[{example}], "
                f"not {given}"
            )
        indices = [self.scalar(index, scope) for index in syntax.children]
        return element(value, indices, syntax, scope, self.domains)

    def _named(self, name: str, scope: Scope) -> Node | Array:
        if name in self.values:
            return self.values[name]
        return dict(scope.indices).get(name) or constant(CONSTANTS[name])

    def _arithmetic(self, syntax: Syntax, scope: Scope) -> Node:
        value = self.scalar(syntax.children[0], scope)
        for operator, operand in zip(syntax.value, syntax.children[1:], strict=True):
            other = self.scalar(operand, scope)
            if operator in ("//", "%") and (value.varies or other.varies):
                raise syntax.error(f"{operator} cannot be applied to a variable: it is not smooth")
            value = apply(operator, value, other)
        return value

    def _short_circuit(self, is_and: bool, operands: Sequence[Syntax], scope: Scope) -> Node:
        values = []
        for operand in operands:
            values.append(self.scalar(operand, scope))
            scope = scope.where(values[-1], is_and)
        result = values.pop()
        for value in reversed(values):
            result = select(value, result, ZERO) if is_and else select(value, value, result)
        return result

    def _comparison(self, syntax: Syntax, scope: Scope) -> Node:
        left, holds = self.scalar(syntax.children[0], scope), ONE
        for operator, operand in zip(syntax.value, syntax.children[1:], strict=True):
            right = self.scalar(operand, scope.where(holds, True))
            left, holds = right, select(holds, apply(operator, left, right), ZERO)
        return holds

    def _call(self, syntax: Syntax, scope: Scope) -> Node:
        function = syntax.value
        if function == "sum":
            return self.stages.inner_sum(scope, self.summands(syntax, scope))
        if function == "len":
            return self._length(syntax.children[0], scope)
        arguments = [self.scalar(argument, scope) for argument in syntax.children]
        if function == "floor" and arguments[0].varies:
            raise syntax.error("floor cannot be applied to a variable: it is not smooth")
        if function in ("min", "max"):
            return reduce(lambda a, b: apply(function, a, b), arguments)
        return apply(function, *arguments)

    def _length(self, syntax: Syntax, scope: Scope) -> Node:
        if syntax.kind in ("name", "subscript"):
            array = self._named(syntax.value, scope)
            if isinstance(array, Array) and len(syntax.children) < len(array.shape):
                return constant(array.shape[len(syntax.children)])
        raise syntax.error(f"len needs an array, and {syntax.text} is not one")

    def summands(self, syntax: Syntax, scope: Scope, factor: Node = ONE) -> list[Summand]:
        """Take `factor * syntax` apart into sums, as far as it is linear in them."""
        found = list(self._summands(syntax, scope, factor))
        here = [summand for summand in found if summand.scope is scope]
        if not scope.nest.loops or len(here) < 2:
            return found
        merged = Summand(scope, total(summand.body for summand in here), syntax)
        return [merged, *(summand for summand in found if summand.scope is not scope)]

    def _summands(self, syntax: Syntax, scope: Scope, factor: Node) -> Iterator[Summand]:
        operands = syntax.children
        if syntax.kind == "add":
            for sign, operand in zip(("+", *syntax.value), operands, strict=True):
                yield from self._summands(operand, scope, factor if sign == "+" else -factor)
        elif syntax.kind == "negate":
            yield from self._summands(operands[0], scope, -factor)
        elif syntax.kind == "call" and syntax.value == "sum":
            body, *clauses = operands[0].children
            inside, conditions = self._enter(clauses, scope)
            if conditions:
                value = factor * self.scalar(body, inside)
                value = reduce(lambda v, c: select(c, v, ZERO), reversed(conditions), value)
                yield Summand(inside, value, body)
            else:
                yield from self.summands(body, inside, factor)
        elif self._is_unexpanded_definition(syntax, scope):
            self._expanded.add(syntax.value)
            yield from self._summands(self.definitions[syntax.value], scope, factor)
        elif scaled := self._scaled_sum(syntax, scope):
            yield from self._summands(scaled[0], scope, factor * scaled[1])
        else:
            yield Summand(scope, factor * self.scalar(syntax, scope), syntax)

    def _is_unexpanded_definition(self, syntax: Syntax, scope: Scope) -> bool:
        """Each is expanded once at most, or definitions built on each other could explode."""
        return (
            syntax.kind == "name"
            and syntax.value in self.definitions
            and syntax.value not in self._expanded
            and len(self._expanded) < _LONGEST_INLINE_SUM
            and scope == Scope()
        )

    def _scaled_sum(self, syntax: Syntax, scope: Scope) -> tuple[Syntax, Node] | None:
        """For a product such as `0.5 * sum(...) / n`: the sum and its constant factor."""
        if syntax.kind != "multiply" or not {"*", "/"}.issuperset(syntax.value):
            return None
        parts = list(zip(("*", *syntax.value), syntax.children, strict=True))
        varying = [(operator, part) for operator, part in parts if self._holds_variables(part)]
        if len(varying) != 1 or varying[0][0] != "*" or not self._holds_sum(varying[0][1], scope):
            return None
        factor = ONE
        for operator, part in parts:
            if part is not varying[0][1]:
                factor = apply(operator, factor, self.scalar(part, scope))
        return varying[0][1], factor

    def _holds_variables(self, syntax: Syntax) -> bool:
        named = (self.values.get(s.value) for s in syntax.walk() if s.kind in ("name", "subscript"))
        return any(
            value.varies if isinstance(value, Node) else not isinstance(value.storage, Table)
            for value in named
            if value is not None
        )

    def _holds_sum(self, syntax: Syntax, scope: Scope) -> bool:
        if syntax.kind == "add" and not scope.nest.loops:
            return True
        return any(
            (s.kind == "call" and s.value == "sum") or self._is_unexpanded_definition(s, scope)
            for s in syntax.walk()
        )

    def _enter(self, clauses: Sequence[Syntax], scope: Scope) -> tuple[Scope, list[Node]]:
        """The scope inside `for` and `if` clauses, and the conditions that hold variables."""
        varying = []
        for clause in clauses:
            arguments = [self.scalar(child, scope) for child in clause.children]
            if clause.kind == "for":
                scope = enter_loop(clause, arguments, scope, self.domains)
                continue
            condition = arguments[0]
            if condition.varies:
                varying.append(condition)
            elif term := self.domains.first_reached(scope, apply("undefined", condition)):
                place = scope.origin(clause).loop_values(term)
                raise clause.error(f"the condition {clause.children[0].text} is undefined{place}")
            scope = scope.filtered(may_be(condition, True))
        return scope, varying

    def value(self, syntax: Syntax) -> Node | Array:
        """A formula that may be an array formula."""
        if syntax.kind == "name":
            return self._named(syntax.value, Scope())
        if syntax.kind == "list":
            return self._listed(syntax)
        if syntax.kind == "comprehension":
            return self._comprehension(syntax)
        return self.scalar(syntax, Scope())

    def _listed(self, syntax: Syntax) -> Array:
        rows = []
        for item in syntax.children:
            value = self.value(item)
            if isinstance(value, Node) and value.constant:
                rows.append(np.asarray(value.detail))
            elif isinstance(value, Array) and isinstance(value.storage, Table):
                rows.append(value.storage.values.reshape(value.shape))
            else:
                raise item.error("a written-out list cannot hold variables; use a comprehension")
            if rows[-1].shape != rows[0].shape:
                raise item.error("the rows of an array must be equally long")
        values = np.array(rows)
        return Array(Table(values), 0, values.shape)

    def _comprehension(self, syntax: Syntax) -> Array:
        scope, body, shape = Scope(), syntax, list[int]()
        while body.kind == "comprehension":
            outer = scope
            scope, conditions = self._enter(body.children[1:], outer)
            if conditions:
                raise body.error("the length of an array cannot depend on a variable")
            shape.append(self._row_length(outer, scope, body))
            body = body.children[0]
        domain = self.domains.of(scope.nest)
        entry = self.scalar(body, scope)
        if not entry.varies:
            return Array(Table(domain.values(entry)), 0, tuple(shape))
        number, size = self.domains.numbering(scope.nest)
        if size != domain.size:
            gapless = np.zeros(size, dtype=np.int64)
            gapless[domain.values(number)] = np.arange(domain.size)
            number = read(Table(gapless), number)
        storage, offset = self.stages.add([Summand(scope, entry, body)], number, domain.size)
        return Array(storage, offset, tuple(shape))

    def _row_length(self, outer: Scope, inner: Scope, syntax: Syntax) -> int:
        rows, entries = self.domains.of(outer.nest), self.domains.of(inner.nest)
        if entries.size > MAX_ENTRIES:
            raise syntax.error(f"this array has {entries.size} entries; the limit is {MAX_ENTRIES}")
        if not outer.nest.loops or not entries.size:
            return entries.size
        row_number, span = self.domains.numbering(outer.nest)
        row_of_run = evaluate(row_number, entries.firsts())
        lengths = np.bincount(row_of_run, entries.lengths, span)[rows.values(row_number)]
        if lengths.min() != lengths.max():
            raise syntax.error(
                "the rows of an array must be equally long, "
                f"but these have from {lengths.min():.0f} to {lengths.max():.0f} entries"
            )
        return int(lengths[0])
