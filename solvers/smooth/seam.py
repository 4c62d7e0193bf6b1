"""A narrow window of a block around its coupled variables.

A new halo disturbs the gradient only near the cut. Steps on the window absorb that at a small
part of the cost of a step on the whole block, and without spoiling its quasi-Newton memory.
"""

import numpy as np

from partita.problems.arrays import Ints
from partita.problems.kernels.objective import Objective
from partita.solvers.smooth.lbfgs import Lbfgs
from partita.solvers.smooth.pairs import Pairs
from partita.solvers.smooth.plan import BlockPlan
from partita.solvers.smooth.site import Site
from partita.solvers.structure.footprint import touching
from partita.solvers.structure.layout import Layout, compacted

# The window reaches this many times the width of the coupled stretch to each side.
_DEPTH = 8
_LEAST_DEPTH = 48
_MOST_STEPS = 16
# A window is of no use unless the block is this many times larger.
_NARROW = 8


class Seam:
    def __init__(self, plan: BlockPlan, window: Layout) -> None:
        owned = np.ones(plan.program.size, dtype=bool)
        owned[plan.fixed] = False
        inside = np.zeros_like(owned)
        window.put(inside, window.take(owned))
        program, layout = compacted(touching(plan.program, inside))
        self._where = layout.indices
        self._foreign = ~owned[self._where]
        self._objective = Objective(program)
        rim = np.flatnonzero(~inside[self._where])
        self._site = Site(
            self._objective, layout.take(plan.start), layout.take_bounds(plan.bounds), rim
        )
        self._descent = Lbfgs(Pairs(self._site))
        self._share = program.work / plan.program.work

    @staticmethod
    def around(plan: BlockPlan, coupled: Ints) -> "Seam | None":
        stretches = Layout(coupled, coupled + 1)
        depth, size = _DEPTH * stretches.lengths + _LEAST_DEPTH, plan.program.size
        stops = stretches.starts + stretches.lengths + depth
        window = Layout((stretches.starts - depth).clip(min=0), stops.clip(max=size))
        return Seam(plan, window) if _NARROW * window.size <= size else None

    @property
    def evaluations(self) -> float:
        """Its work so far, in evaluations of the whole block."""
        return self._site.evaluations * self._share

    def relax(self, block: Site, tolerance: float) -> bool:
        """Take a few steps on the window. True if the block's point has moved."""
        site, before = self._site, block.point.x[self._where]
        site.move_to(before)
        steps = 0
        while steps < _MOST_STEPS and site.point.residual > tolerance and self._descent.step():
            steps += 1
        if not steps:
            return False
        after = site.true_x()
        (old, old_gradient), (new, new_gradient) = self._objective(before), self._objective(after)
        with np.errstate(invalid="ignore"):
            gradient_change = np.where(self._foreign, 0.0, new_gradient - old_gradient)
        if not np.isfinite(gradient_change).all():
            return False
        block.amend(self._where, after, gradient_change, new.minus(old))
        return True
