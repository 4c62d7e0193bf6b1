"""One actor's part in the coupled method."""

from typing import Any

import numpy as np

from partita.problems.arrays import Floats
from partita.problems.kernels.objective import Objective
from partita.solvers.linalg.arrowhead import Arm
from partita.solvers.linalg.iterative import NotPositiveDefinite
from partita.solvers.smooth.newton_system import Direction, NewtonSystem
from partita.solvers.smooth.pairs import Pairs, Storage
from partita.solvers.smooth.points import Point
from partita.solvers.smooth.shares import Share
from partita.solvers.smooth.site import Reading, Site


class _Interior(Site):
    """The border's values are put in only for an evaluation, so steps here never see them move."""

    def __init__(self, share: Share) -> None:
        self.border_values = self.accepted_border = share.start[share.border]
        self.border_gradient = np.empty(0)
        super().__init__(Objective(share.program), share.start, share.bounds, share.border)

    def _compute(self, point: Point) -> None:
        resting = point.x[self.fixed]
        point.x[self.fixed] = self.border_values
        super()._compute(point)
        point.x[self.fixed], self.border_gradient = resting, point.gradient[self.fixed]

    def accept_trial(self) -> None:
        super().accept_trial()
        self.accepted_border = self.border_values

    def true_x(self) -> Floats:
        x = super().true_x().copy()
        x[self.fixed] = self.accepted_border
        return x


class Member:
    vectors: Pairs | NewtonSystem

    def __init__(self, share: Share) -> None:
        self.site = _Interior(share)

    def start(self) -> tuple[Reading, Floats]:
        return self.vectors.now, self.site.border_gradient

    def attempt(self, arguments: tuple[Any, ...], border_values: Floats) -> tuple[Reading, Floats]:
        self.site.border_values = border_values
        with np.errstate(all="ignore"):
            return self.vectors.attempt(*arguments), self.site.border_gradient

    def accept(self, *arguments: Any) -> None:
        self.vectors.accept(*arguments)

    def point(self) -> Floats:
        return self.site.true_x()


class LbfgsMember(Member):
    vectors: Pairs

    def __init__(self, share: Share, storage: Storage) -> None:
        super().__init__(share)
        self.vectors = Pairs(self.site, storage)

    def forget(self) -> None:
        self.vectors.forget()


class NewtonMember(Member):
    """Its answers are None where the interior is not positive definite."""

    vectors: NewtonSystem

    def __init__(self, share: Share) -> None:
        super().__init__(share)
        self.vectors = NewtonSystem(self.site, share.program)
        self._arm = Arm(share.border)

    def linearise(self, gauss_newton: bool) -> Floats:
        """Returns this actor's part of the border's diagonal."""
        with np.errstate(all="ignore"):
            self.vectors.linearise(gauss_newton)
            return self.vectors.matrix.diagonal()[self.site.fixed]

    def eliminate(self, damping: float, explicit: bool) -> tuple[Floats | None, Floats] | None:
        system = self.vectors
        try:
            with np.errstate(all="ignore"):
                schur = self._arm.factorise(
                    system.matrix, system.free, system.shift(damping), explicit
                )
                return schur, self._arm.eliminate(system.right_side)
        except NotPositiveDefinite:
            return None

    def schur_times(self, border_values: Floats) -> Floats | None:
        try:
            return self._arm.schur_times(border_values)
        except NotPositiveDefinite:
            return None

    def back_substitute(self, border_values: Floats) -> Direction | None:
        try:
            with np.errstate(all="ignore"):
                return self.vectors.set_direction(self._arm.back_substitute(border_values))
        except NotPositiveDefinite:
            return None
