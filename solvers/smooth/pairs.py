"""The long vectors of L-BFGS at one site."""

import numpy as np

from partita.problems.arrays import Floats, Ints
from partita.problems.kernels.ir import F32, F64
from partita.solvers.smooth import passes, points
from partita.solvers.smooth.site import Reading, Site

# Vectors that outgrow the cache get fewer pairs, in single precision.
_LARGE = 8192
_SMALLEST_SCALE = 1e-290
Storage = tuple[int, str]


def storage_for(size: int) -> Storage:
    return (5, F32) if size > _LARGE else (10, F64)


def warm_up() -> None:
    for bounded in (False, True):
        passes.measure(bounded)
        for size in (1, _LARGE + 1):
            passes.move(bounded, *storage_for(size))
            passes.digest(bounded, *storage_for(size))


class Pairs:
    """The last steps S and gradient changes Y, each row scaled to entries of about 1."""

    def __init__(self, site: Site, storage: Storage | None = None) -> None:
        self.site = site
        self.count, kind = storage or storage_for(site.size)
        self._move = passes.move(site.bounds is not None, self.count, kind)
        self._digest = passes.digest(site.bounds is not None, self.count, kind)
        # One slot stays zero for the pairs not yet seen, and one takes a trial's pair.
        slots, dtype = self.count + 2, np.dtype(np.float32 if kind == F32 else np.float64)
        # The odd gap keeps the rows from falling on the same cache sets.
        width = (site.size + 15) // 16 * 16 + 16 * 9
        memory = points.aligned_zeros(2 * slots * width * dtype.itemsize // 8)
        self._rows = memory.view(dtype).reshape(2, slots, width)
        self._row_addresses = memory.ctypes.data + width * dtype.itemsize * np.arange(
            2 * slots
        ).reshape(2, slots)
        self._tables = np.empty(
            (2, 2, self.count), dtype=np.int64
        )  # now, and with the trial's pair
        self._table_addresses = [table.ctypes.data for table in self._tables]
        self._weights = np.empty(2 * self.count + 1)
        self._weights_address = self._weights.ctypes.data
        self._first_slope = 0.0
        self._slots: list[int]
        self._spare: int
        self._trial_scales: Floats
        self.forget()
        site.on_change = self._follow

    @property
    def now(self) -> Reading:
        """Its products are [S Y]' g."""
        point = self.site.point
        return Reading(point.total, point.residual, point.steepest, products=self._by_gradient)

    def attempt(self, weights: Floats, steepest: float) -> Reading:
        self.move(weights, steepest)
        self.site.evaluate(self.site.trial)
        return self.digest()

    def move(self, weights: Floats, steepest: float) -> None:
        """The trial point is x + [S Y g] weights, clipped. `steepest` is y's likely size."""
        site = self.site
        self._weights[:] = weights
        self._weights[:-1] *= self._scales.ravel()
        self._move(
            *site.pass_arguments,
            *site.point.addresses,
            site.new_trial().addresses[0],
            self._table_addresses[0],
            self._weights_address,
        )
        self._first_slope, longest = site.results[:2].tolist()
        self._trial_scales[:, -1] = max(longest, _SMALLEST_SCALE), max(steepest, _SMALLEST_SCALE)

    def digest(self) -> Reading:
        """Its products are [S Y]' g and [S Y]' y, with the trial's pair in place of the oldest."""
        site, trial, scales = self.site, self.site.trial, self._trial_scales
        self._weights[:2] = 1 / scales[:, -1]
        self._digest(
            *site.pass_arguments,
            *site.point.addresses,
            *trial.addresses,
            self._table_addresses[1],
            self._weights_address,
        )
        site.read_measures(trial)
        self._products = site.results[4 : 4 + 4 * self.count].reshape(2, -1) * scales.ravel()
        self._products[1] *= scales[1, -1]
        last_slope = float(site.results[3])
        return Reading(
            trial.total,
            trial.residual,
            trial.steepest,
            self._first_slope,
            last_slope,
            self._products,
        )

    def accept(self, keep_pair: bool) -> None:
        """Move to the trial point. A pair that is not kept leaves zeros in its place."""
        self.site.accept_trial()
        self._by_gradient = without_newest(self._products[0], keep_pair)
        self._slots = [*self._slots[1:], self._spare if keep_pair else 0]
        self._scales = self._trial_scales
        self._scales[:, -1] *= keep_pair
        self._prepare_trial()

    def forget(self) -> None:
        self._slots = [0] * self.count
        self._scales = np.zeros((2, self.count))
        self._by_gradient = np.zeros(2 * self.count)
        self._prepare_trial()

    def _prepare_trial(self) -> None:
        self._spare = next(k for k in range(1, self.count + 2) if k not in self._slots)
        self._tables[0] = self._row_addresses[:, self._slots]
        self._tables[1] = self._row_addresses[:, [*self._slots[1:], self._spare]]
        self._trial_scales = np.empty((2, self.count))
        self._trial_scales[:, :-1] = self._scales[:, 1:]

    def _follow(self, change: tuple[Ints, Floats] | None) -> None:
        """Keep [S Y]' g true when the gradient changes between steps."""
        point = self.site.point
        if change is None:
            free = points.free_gradient(point.x, point.gradient, self.site.bounds)
            self._by_gradient = self._times(slice(len(free)), free)
            return
        where, values = change
        together = len(where) and where[-1] - where[0] == len(where) - 1
        self._by_gradient = self._by_gradient + self._times(
            slice(where[0], where[-1] + 1) if together else where, values
        )

    def _times(self, where: Ints | slice, values: Floats) -> Floats:
        products = np.zeros((2, self.count))
        used = [k for k, slot in enumerate(self._slots) if slot]
        if isinstance(where, slice) and len(values) > _LARGE:  # row by row, to spare a copy of all
            for k in used:
                products[:, k] = self._rows[:, self._slots[k], where] @ values
        elif used:
            products = (self._rows[:, :, where] @ values)[:, self._slots]
        products *= self._scales
        return products.ravel()


def without_newest(products: Floats, keep_pair: bool) -> Floats:
    """Products with [S Y], after the newest pair has been kept or zeroed."""
    if keep_pair:
        return products
    products = products.copy()
    products.reshape(2, -1)[:, -1] = 0
    return products
