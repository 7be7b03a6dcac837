"""A case's grid of operating models: every crossing of the levels of its factors, each with a weight."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

from ...cases.case import merged, open_case
from ...cases.mse_settings import LevelSettings
from ...cases.schema import Options
from ...core.errors import InputError
from ...core.parallel import map_blocks
from ...core.progress import say
from ...mse.reference_set import ReferenceSet, checked_weights
from .results_folder import fingerprint
from .run import Run

MAX_CELLS = 1000


class Cell(NamedTuple):
    """One operating model: its level of each factor, the run that fits it, and its own settings."""

    levels: dict[str, str]
    weight: float
    run: Run
    operating: Options


class Grid:
    """Every cell is read and checked when this is made.

    Cells that differ only in their future share a fit.
    """

    def __init__(self, base: Run, factors: Mapping[str, Mapping[str, LevelSettings]]) -> None:
        if (count := math.prod(map(len, factors.values()))) > MAX_CELLS:
            raise InputError(
                f"The grid has {count:,} cells, over the limit of {MAX_CELLS:,}. Remove some levels."
            )
        _require_separate_settings(factors)
        weights = {
            factor: checked_weights({name: level.weight for name, level in levels.items()}, list(levels))
            for factor, levels in factors.items()
        }
        self.base, self.cells, self.runs = base, dict[str, Cell](), dict[str, Run]()
        for names in itertools.product(*factors.values()):
            levels = dict(zip(factors, names, strict=True))
            chosen = {factor: factors[factor][name] for factor, name in levels.items()}
            operating = base.case.operating_settings
            for level in chosen.values():
                operating = merged(operating, level.operating_model)
            label = ", ".join(f"{factor} {name}" for factor, name in levels.items())
            try:
                run = self._run_for(levels, chosen)
                run.projection.check(operating)
            except InputError as error:
                raise InputError(f"{error} (In the operating model '{label}'.)") from None
            weight = math.prod(weights[factor][name] for factor, name in levels.items())
            self.cells[label] = Cell(levels, weight, run, operating)
        self._truths: ReferenceSet | None = None

    def _run_for(self, levels: dict[str, str], chosen: dict[str, LevelSettings]) -> Run:
        refitted = [factor for factor, level in chosen.items() if level.changes_to_the_fit()]
        if not refitted:
            return self.base
        name = "_".join(f"{factor}-{levels[factor]}" for factor in refitted)
        if name not in self.runs:
            case, changes = self.base.case, self.base.case.changes
            for factor in refitted:
                changes = merged(changes, chosen[factor].changes_to_the_fit())
            changed = open_case(str(case.path), case.scenario, changes)
            self.runs[name] = Run(
                changed, self.base.folder.path / "grid" / name, self.base.seed, is_quiet=True
            )
        return self.runs[name]

    def digest(self) -> str:
        cells = self.cells.items()
        return fingerprint([(name, x.weight, x.run.conditioning_digest(), x.operating) for name, x in cells])

    def fit(self) -> None:
        """Fit, and if the case says so sample, every cell that needs its own."""
        if waiting := [run for run in self.runs.values() if not run.done("fit")]:
            self.base.folder.claim()
            say(f"Preparing {len(waiting)} more models for the grid ...")
        fits = map_blocks(Run.fit, self.runs.values())
        for name, fit in zip(self.runs, fits, strict=True):
            if not fit.converged:
                raise InputError(
                    f"{self.base.case.path}, [mse.grid]: the fit of '{name}' has not converged, so it cannot "
                    f"be an operating model. {' '.join(fit.warnings[:1])} Mend that level, or remove it."
                )

    def truths(self) -> ReferenceSet:
        if self._truths is None:
            self.fit()
            self._truths = ReferenceSet(
                {name: cell.run.operating_model(cell.operating) for name, cell in self.cells.items()},
                {name: cell.weight for name, cell in self.cells.items()},
                factors={name: cell.levels for name, cell in self.cells.items()},
            )
        return self._truths


def _require_separate_settings(factors: Mapping[str, Mapping[str, LevelSettings]]) -> None:
    """If two factors changed one setting, the later would silently undo the earlier."""

    def paths(table: Options, above: str = "") -> set[str]:
        inner = [
            paths(x, f"{above}{name}.") if isinstance(x, dict) else {above + name}
            for name, x in table.items()
        ]
        return set().union(*inner)

    owners: dict[str, str] = {}
    for factor, levels in factors.items():
        for level in levels.values():
            for path in paths(level.model_dump(exclude={"weight"})):
                if owners.setdefault(path, factor) != factor:
                    raise InputError(
                        f"The factors '{owners[path]}' and '{factor}' both change {path}. Keep it in one."
                    )
