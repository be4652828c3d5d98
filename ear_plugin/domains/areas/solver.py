"""What every solver for areas provides."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from ...arrays import Array
from ...linalg.moments import Moments
from ...model.solver import CavitySolver, ParameterDraw
from ...progress import Monitor


class AreaSolver(CavitySolver):
    draws: int
    """Over how many draws of the parameters it is worth averaging."""
    highest_theta = np.inf

    @abstractmethod
    def smooth(
        self, draw: ParameterDraw, monitor: Monitor, thirds: Array | None = None, omitted: Array | None = None
    ) -> tuple[Moments, Moments]:
        """The surface at every site, and each observation's prediction from the others.

        ``thirds`` are the third cumulants of the observations' errors. The surface leaves out the
        ``omitted`` part of the design matrix.
        """

    def left_out(self, draw: ParameterDraw, monitor: Monitor) -> Moments:
        return self.smooth(draw, monitor)[1]
