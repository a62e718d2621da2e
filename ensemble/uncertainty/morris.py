"""Morris's elementary effects (Morris, 1991; Campolongo et al., 2007), sampled and analysed by SALib."""

from dataclasses import dataclass

import numpy as np

from ensemble.model.dynamics import Arrays
from ensemble.uncertainty.factors import Factors

KINDS = ("mu", "mu_star", "mu_star_conf", "sigma")


@dataclass(frozen=True, eq=False)
class MorrisDesign:
    """Paths through a grid on the unit cube, each moving every group of factors once."""

    factors: Factors
    levels: int
    seed: int
    unit: np.ndarray  # (path, point, factor)

    @classmethod
    def of(cls, factors: Factors, paths: int, levels: int, seed: int) -> "MorrisDesign":
        from SALib.sample import morris

        unit = morris.sample(factors.salib_problem, paths, levels, seed=seed)
        return cls(factors, levels, seed, unit.reshape(paths, -1, len(factors.names)))

    @property
    def unbounded(self) -> list[str]:
        return [name for name, law in self.factors.distributions.items() if np.isinf(law.support).any()]

    def draws(self) -> Arrays:
        """A range with no end is cut into one slice of equal probability for each level, which takes its middle."""
        unit = self.unit.reshape(-1, len(self.factors.names)).clip(0, 1)
        middles = (unit * (self.levels - 1) + 0.5) / self.levels
        return self.factors.transform(np.where(np.isin(self.factors.names, self.unbounded), middles, unit).T)

    def effects(self, y: np.ndarray, kept: np.ndarray) -> dict[str, np.ndarray]:
        """Each of `KINDS` by group, from one output over (path, point), using only the `kept` paths."""
        from SALib.analyze import morris

        x = self.unit[kept].reshape(-1, len(self.factors.names))
        # SALib's analysers take a seed of 0 for no seed at all.
        found = morris.analyze(
            self.factors.salib_problem, x, y[kept].ravel(), num_levels=self.levels, seed=self.seed + 1
        )
        order = [list(found["names"]).index(group) for group in self.factors.groups]
        effects = {kind: np.array(found[kind], float)[order] for kind in KINDS}
        # The members of a group move up and down at random, so its effects have no sign.
        effects["mu"][[len(members) > 1 for members in self.factors.groups.values()]] = np.nan
        return effects
