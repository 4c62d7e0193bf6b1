"""The kinds of step that a block can take."""

from typing import Literal, Protocol

from partita.problems.program import Program
from partita.problems.schema import BlockStep
from partita.solvers.curvature.entries import is_sum_of_squares
from partita.solvers.smooth.conjugate import RULES, Conjugate
from partita.solvers.smooth.cycles import Cycles
from partita.solvers.smooth.interior import Interior
from partita.solvers.smooth.lbfgs import Lbfgs
from partita.solvers.smooth.newton import Newton
from partita.solvers.smooth.newton_system import NewtonSystem
from partita.solvers.smooth.pairs import Pairs
from partita.solvers.smooth.site import Site
from partita.solvers.smooth.units import first_look

Step = Literal[BlockStep, "interior"]

_NAMES = {"lbfgs": "L-BFGS", "newton": "Newton", "interior": "interior-point"}


class Descent(Protocol):
    def step(self) -> bool:
        """Move the site to a lower point. False if none is found."""


def step_name(step: Step) -> str:
    return _NAMES.get(step) or RULES[step].name


def descent_at(site: Site, program: Program, step: Step) -> Descent:
    if step in RULES:
        return Conjugate(Cycles(site), RULES[step], site.size - len(site.fixed))
    if step == "newton":
        return Newton(NewtonSystem(site, program), is_sum_of_squares(program))
    if step == "interior":
        return Interior(site, program)
    return Lbfgs(Pairs(site), first_look(program))
