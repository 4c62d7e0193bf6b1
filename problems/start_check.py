"""Explain why the objective or its gradient is not finite at the start."""

from collections.abc import Iterator, Mapping

import numpy as np

from partita.problems.arrays import Floats, Ints, Mask
from partita.problems.errors import InputError
from partita.problems.formula.derivative import gradient
from partita.problems.formula.evaluate import Counters, evaluate
from partita.problems.formula.graph import Node, Space
from partita.problems.model import Problem
from partita.problems.program import Pattern, Program

_ADVICE = "choose a start, or bounds, inside the formula's domain"
Vectors = Mapping[Space, Floats]


def positions(node: Node, counters: Counters) -> Ints:
    """Where a read reads, for each term of a batch."""
    result: Ints = evaluate(node.args[0], counters) + node.detail.offset
    return result


def bad_value(problem: Problem) -> InputError:
    program = problem.program
    vectors = _vectors(program, problem.start)
    for pattern in program.terms:
        for term in _terms_where(pattern, pattern.body, vectors):
            pattern, term = _deepest_cause(program, pattern, term, vectors)  # noqa: PLW2901
            undefined = np.isnan(evaluate(pattern.body, term, vectors)[0])
            return _error(pattern, term, "", "is undefined" if undefined else "is infinite")
    return InputError("invalid_start", f"the objective overflows at the start; {_ADVICE}")


def bad_gradient(problem: Problem, variable: int) -> InputError:
    program, name = problem.program, problem.variable_name(variable)
    vectors = _vectors(program, problem.start)
    for space in (Space.VARIABLES, Space.STAGED):
        for pattern in program.patterns:
            for leaf, partial in gradient(pattern.body).items():
                if leaf.detail.array is not space:
                    continue
                at = (
                    (leaf, np.arange(program.size) == variable)
                    if space is Space.VARIABLES
                    else None
                )
                for term in _terms_where(pattern, partial, vectors, at):
                    return _error(pattern, term, f"the derivative by {name} of ", "is not finite")
    message = f"the derivative by {name} overflows at the start; {_ADVICE}"
    return InputError("invalid_start", message)


def _vectors(program: Program, x: Floats) -> Vectors:
    vectors = {Space.VARIABLES: x, Space.STAGED: np.zeros(program.staged_size)}
    for stage in program.stages:
        assert stage.target
        for counters in stage.domain.batches():
            with np.errstate(all="ignore"):
                values = evaluate(stage.body, counters, vectors)
                np.add.at(vectors[Space.STAGED], positions(stage.target, counters), values)
    return vectors


def _terms_where(
    pattern: Pattern, value: Node, vectors: Vectors, at: tuple[Node, Mask] | None = None
) -> Iterator[Counters]:
    """The terms where `value` is not finite and, if given, a read hits a marked position."""
    for counters in pattern.domain.batches():
        bad = ~np.isfinite(evaluate(value, counters, vectors))
        if at:
            bad &= at[1].take(positions(at[0], counters), mode="clip")
        for k in np.flatnonzero(bad):
            yield {depth: values[k : k + 1] for depth, values in counters.items()}


def _deepest_cause(
    program: Program, pattern: Pattern, term: Counters, vectors: Vectors
) -> tuple[Pattern, Counters]:
    """Follow a value that is not finite into the inner sum or definition that it came from."""
    for node in pattern.reads(Space.STAGED):
        if np.isfinite(evaluate(node, term, vectors)[0]):
            continue
        entry = np.arange(program.staged_size) == positions(node, term)[0]
        for stage in program.stages:
            assert stage.target
            for cause in _terms_where(stage, stage.body, vectors, (stage.target, entry)):
                return _deepest_cause(program, stage, cause, vectors)
    return pattern, term


def _error(pattern: Pattern, term: Counters, subject: str, fault: str) -> InputError:
    assert pattern.origin
    formula = pattern.origin.formula(term)
    message = (
        f"at the start, {subject}the term {formula.text} {fault}"
        f"{pattern.origin.loop_values(term)}; {_ADVICE}"
    )
    return InputError("invalid_start", message, formula.source.place(formula.start))
