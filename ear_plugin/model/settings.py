"""The effort, the seed, the priors and the method of inference of a run."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .. import catalogue
from ..errors import InputError
from ..inference.posterior import EFFORTS, Effort
from ..inference.prior_syntax import parse_priors
from ..progress import QUIET, Monitor
from ..stages import Stage


@dataclass(frozen=True)
class Settings:
    """The options that every fit takes.

    - ``effort`` is "quick", "standard" or "thorough". It sets the targets for convergence.
    - ``seed`` starts the random numbers.
    - ``priors`` overrides or fixes parameters, as in ``"theta = 2; range ~ lognormal(6, 1)"``.
    - ``monitor`` receives progress and messages, and can cancel the run.
    - ``inference`` is "auto", "mcmc", "laplace" (nested Laplace) or "ml" (maximum likelihood).
    """

    effort: str = "standard"
    seed: int = 1
    priors: str = ""
    monitor: Monitor = QUIET
    inference: str = "auto"

    def __post_init__(self) -> None:
        catalogue.EFFORTS.check(self.effort)
        catalogue.INFERENCES.check(self.inference)
        parse_priors(self.priors)
        if self.seed < 0:
            raise InputError(f"The seed must not be negative; it is {self.seed}.")

    @property
    def targets(self) -> Effort:
        """The R-hat and the effective sample size that the ``effort`` asks for."""
        return EFFORTS[self.effort]

    def using(self, inference: str | None) -> Settings:
        """The settings for one call of a public function, whose ``inference`` wins unless it is None."""
        inference = self.inference if inference is None else inference
        return replace(self, inference=inference, monitor=self.monitor.of_run())

    def during(self, stage: Stage) -> Settings:
        """The same settings, with the monitor of one of the stages in ``stages.py``."""
        return replace(self, monitor=self.monitor.during(stage))

    def stage(self, name: str) -> Settings:
        """Announce the work that begins now, and return the same settings with its monitor."""
        return replace(self, monitor=self.monitor.stage(name))

    def span(self, start: float, end: float) -> Settings:
        """The same settings, with the monitor of this part of the present stage."""
        return replace(self, monitor=self.monitor.span(start, end))


DEFAULTS = Settings()
