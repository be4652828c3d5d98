"""What every solver for areas provides."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from ...arrays import Array
from ...linalg.moments import Moments
from ...model.solver import CavitySolver, ParameterDraw
from ...progress import Monitor


class AreaSolver(CavitySolver):
    """A solver that gives the surface in every area, as well as the likelihood.

    Its inputs have a row for every area, with or without data. ``columns`` are the response less its prior
    mean and then the design matrix X, ``observed`` marks the areas with data, and ``errors`` are the data's
    known error variances.
    """

    draws: int
    """The number of draws of the parameters over which it is worth averaging the surface."""
    highest_theta = np.inf
    """Any higher smoothness θ is treated as this one."""

    @abstractmethod
    def smooth(
        self, draw: ParameterDraw, monitor: Monitor, thirds: Array | None = None, omitted: Array | None = None
    ) -> tuple[Moments, Moments]:
        """The surface in every area, and each observation's prediction from the others.

        Both leave out the prior mean. ``thirds`` are the third cumulants of the observations' errors.
        ``omitted`` has the shape of X, and is the part of it whose effects the surface is to leave out.
        """

    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        _, held_out = self.smooth(draw, monitor)
        return held_out
