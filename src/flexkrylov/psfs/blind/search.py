"""The candidates for a photograph's PSF, their test, and their ranking.

They are free shapes that are found from the edges, a disk, a streak, and at night the marks of
lamps. All take one test: with the contrast evened out, and at the low frequencies that compression
leaves alone, the spectrum must dip where the candidate says. Of those that pass, the one that also
explains the image with few edges wins. A Gaussian has no dips, so it is what remains.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np

from . import shapes
from .free_shape import free_shape
from .level import Level, resized
from .light_streaks import GAMMA, light_streaks
from .regions import Regions, evened
from .shapes import Candidate
from .spectrum import IMPULSE, LOW, Spectrum

#: A search for a free shape can go astray, so it starts from each of these shares of the largest
#: side.
SHARES = (1.0, 0.58, 0.35)
#: The windows of the whole spectrum, and of its low frequencies.
WINDOW, LOW_WINDOW = 128, 256
#: A photograph with edges this steep is sharp. With the second figure it is, unless a PSF passes.
SURELY_SHARP, STEEP = 0.52, 0.31
#: The agreement with the spectrum that passes, that is beyond doubt, and that ends the search.
PASSES, SURE, CERTAIN = 0.47, 0.6, 0.75
#: One that lowers the misfit of the whole spectrum to this share is beyond doubt too.
BORNE_OUT = 0.6
#: A scene's own stripes dip as a streak does. A true one raises the cartoon's energy less than
#: this.
STREAK_ENERGY = 1.5
#: A free shape counts only if a search from another size finds one that correlates this well.
CONFIRMED, SAME = 0.7, 0.9
#: A photograph whose median is below this share of white may have lamps.
DARK = 0.3
#: The ranking: the agreement, less this times the logarithm of the cartoon's energy at this cost of
#: an edge, less a figure for a shape that could fit anything, or for the best of many marks.
ENERGY, EDGE_COST, FREEDOM, CHOICE = 0.4, 2e-3, 0.025, 0.15
#: A streak that leaves a round blur unexplained may be one side of a disk. That costs it this times
#: the blur's variance, beyond that of a sharp photograph.
LEFT_OVER = 0.6
#: A photograph is soft from this σ on, its own included; or by the low frequencies, the second.
SOFT, SOFT_AT_LOW = 1.1, 1.75
#: If the first is below this share of the second, compression has added high frequencies.
COMPRESSED = 0.75
#: With more misfit than this, no Gaussian has explained it.
MAX_MISFIT = 0.7
#: It is doubtful with more than this.
DOUBTFUL_MISFIT = 0.45
#: The misfit to allow for with a doubtful disk or streak; and with a lamp's mark, which clipping
#: has thickened.
EXACT_ERROR, LAMP_ERROR = 0.055, 0.35


def _exact(candidate: Candidate) -> Candidate:
    """Return a doubtful disk or streak with less error: if it is right at all, it is exact."""
    return candidate._replace(error=EXACT_ERROR * (candidate.agreement < SURE))


class Search:
    """One photograph's regions and spectra."""

    def __init__(self, regions: Regions, largest: tuple[int, ...]) -> None:
        self.regions, self._largest, self._reach = regions, largest, max(largest) / 2
        self._whole = Spectrum(regions, WINDOW, self._reach / 2)
        self._low = Spectrum(evened(regions), LOW_WINDOW, self._reach / 2, LOW)
        self.plain = self._whole.plain
        #: The best agreement of any candidate, even of one that failed.
        self._closest = 0.0

    def best(self, *, linear: bool) -> Candidate | None:
        """Return the best of the candidates that pass, if any does."""
        passed = [(c, cost) for c, cost in self._candidates(linear) if c.agreement >= PASSES]
        if not passed:
            return None
        best = passed[0][0] if len(passed) == 1 else max(passed, key=self._score)[0]
        # A small image has few low frequencies, but its high ones may bear the candidate out.
        borne_out = shapes.tried(self._whole, best.psf, "").misfit < BORNE_OUT * self.plain.misfit
        return best._replace(agreement=max(best.agreement, SURE * borne_out))

    def _score(self, entry: tuple[Candidate, float]) -> float:
        c, cost = entry
        return c.agreement - cost - ENERGY * math.log(self._energy(c.psf))

    def _energy(self, psf: np.ndarray) -> float:
        return Level(self.regions, max(psf.shape) + 8).energy(psf, EDGE_COST)

    def _candidates(self, linear: bool) -> Iterator[tuple[Candidate, float]]:
        """Yield each candidate, and what its freedom costs it."""
        low, found = self._low, list[Candidate]()
        at_scale = functools.cache(functools.partial(resized, self.regions))
        for share in SHARES:
            psf = free_shape(
                at_scale, tuple(int(share * n) for n in self._largest), self.plain.noise
            )
            found.append(shapes.tried(low, psf, "a free shape of {}×{} pixels".format(*psf.shape)))
            if (
                len(found) > 1
                and found[-1].agreement > CERTAIN
                and shapes.likeness(psf, found[-2].psf) > SAME
            ):
                break
        for one in found:
            if any(
                shapes.likeness(one.psf, other.psf) > CONFIRMED
                for other in found
                if other is not one
            ):
                yield one, FREEDOM
        likeliest = max(found, key=lambda c: c.agreement)
        self._closest = likeliest.agreement
        yield _exact(shapes.disk(low, self._reach)), 0.0
        if low.plain.softness > SOFT:  # A small disk has its zeros at the high frequencies.
            disk = shapes.disk(self._whole, min(3 * low.plain.softness, self._reach))
            if disk.misfit < BORNE_OUT * self.plain.misfit:
                yield disk._replace(agreement=max(disk.agreement, SURE)), 0.0
        streak = shapes.streak(low, likeliest.psf, self._reach)
        competes = streak.agreement >= max(PASSES, likeliest.agreement - CHOICE)
        if competes and self._energy(streak.psf) < STREAK_ENERGY * self._energy(IMPULSE):
            yield _exact(streak), LEFT_OVER * max(streak.softness**2 - shapes.USUAL_SOFTNESS**2, 0)
        if likeliest.agreement < CERTAIN and self.regions.median < DARK ** (GAMMA if linear else 1):
            marks = light_streaks(self.regions, self._largest, linear=linear)
            names = ["a lamp's streak of {}×{} pixels".format(*psf.shape) for psf in marks]
            lamps = shapes.all_tried(low, marks, names)
            yield from (
                (c._replace(error=LAMP_ERROR), CHOICE)
                for c in sorted(lamps, key=lambda c: -c.agreement)[:2]
            )

    def smooth(self, steep: float) -> Candidate | None:
        """Return the Gaussian or the small disk that explains a soft photograph, if one does."""
        if self._closest >= PASSES:  # The spectrum has dips.
            return None
        low = self._low.plain.softness
        if self.plain.softness > max(SOFT, COMPRESSED * low) and self.plain.misfit < MAX_MISFIT:
            agreement = CERTAIN if self.plain.misfit < DOUBTFUL_MISFIT else PASSES
            return shapes.gaussian_or_disk(self._whole)._replace(agreement=agreement)
        if steep < STEEP and low > SOFT_AT_LOW:
            return shapes.gaussian(self._low.plain)._replace(agreement=PASSES)
        return None
