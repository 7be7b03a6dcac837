"""Plain words in place of the names that a model's code uses."""

import re
from collections.abc import Iterator, Mapping, Sequence

from ..figures.labels import STATISTICS, in_period, without_unit

SHARED = {
    **STATISTICS,
    "laplace": "Integration over the random effects",
    "failed_fits": "Failed assessments in a run",
    "pct_invalid": "Runs that broke down (%)",
    "pct_negative_tac": "Runs with a TAC below zero (%)",
    "minBio": "Lowest biomass ({unit})",
    "meanBio": "Mean biomass ({unit})",
    "minTACC": "Lowest TAC ({unit})",
    "meanCatch": "Mean catch ({unit})",
    "meanIndex": "Mean index",
    "finalDepletion": "Final spawning biomass / unfished",
    "AAVH": "Average change in TAC (%)",
    "pct_below_Bmsy": "Years below Bmsy (%)",
    "pct_below_20K": "Years below 20% of unfished (%)",
    "pct_collapsed": "Chance of collapse (%)",
    "pct_green": "Years in the green (%)",
    "MSY": "MSY ({unit})",
    "Bmsy": "Bmsy ({unit})",
    "K": "Unfished biomass, K ({unit})",
    "M": "Natural mortality, M (per year)",
    "h": "Steepness",
    "exploitation": "Harvest rate",
    "Umsy": "Harvest rate at MSY",
    "spawning_biomass": "Spawning biomass ({unit})",
    "SSB": "Spawning biomass ({unit})",
    "recruits": "Recruits ({numbers})",
    "sigma_R": "SD of log recruitment",
    "deviations": "Recruitment deviation",
    "recruitment": "Recruitment deviations",
    "length_cv": "CV of length at age",
    "Linf": "Asymptotic length",
    "kappa": "Growth rate (per year)",
    "t0": "Age at zero length",
    "initial_depletion": "First biomass / K",
}


class Words(Mapping[str, str]):
    """Labels by name. An element such as 'sigma[cpue]', and a term such as 'prior:K', have them too."""

    def __init__(self, labels: Mapping[str, str]) -> None:
        self._labels = labels

    @classmethod
    def with_units(cls, labels: Mapping[str, str], mass: str, numbers: str) -> "Words":
        return cls(
            {
                name: text.replace("{unit}", mass).replace("{numbers}", numbers).replace(" ()", "")
                for name, text in {**SHARED, **labels}.items()
            }
        )

    def with_periods(self, periods: Mapping[str, Sequence[int]]) -> "Words":
        """With labels for the standard statistics in each of these periods, which give its years."""
        added = {
            f"{name}_{period}": in_period(self[name], f"{first} to {last}")
            for period, (first, last) in periods.items()
            for name in STATISTICS
        }
        return Words({**added, **self._labels})

    def __getitem__(self, name: str) -> str:
        """A name that has no label stands for itself."""
        if name in self._labels:
            return self._labels[name]
        if element := re.fullmatch(r"(.+?)\[(.*)\]", name):
            base, unit = without_unit(self[element[1]])
            return f"{base}: {element[2].replace(',', ', ')}{unit}" if element[1] in self._labels else name
        if name.startswith("prior:"):
            return f"Prior on {self.in_a_sentence(name.removeprefix('prior:'))}"
        return name

    def __iter__(self) -> Iterator[str]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)

    def of(self, names: Mapping[str, object] | list[str] | tuple[str, ...]) -> dict[str, str]:
        return {name: self[name] for name in names}

    def in_a_sentence(self, name: str) -> str:
        label = without_unit(self[name])[0]
        first = re.split(r"\W", label)[0]
        is_a_word = (
            len(first) > 1 and first[1:].islower() and not first.endswith(("msy", "bar", "lim", "trigger"))
        )
        return label[0].lower() + label[1:] if is_a_word and label != name else label

    def reworded(self, text: str) -> str:
        """With labels for the names in it that are neither plain English nor the field's own symbols.

        What stands between backticks is for the reader to type, and is left as it is.
        """

        def label(found: re.Match[str]) -> str:
            name, base = found[0], found[2]
            if base is None:
                return name
            is_english = base.isalpha() and base.islower() and base not in ("sigma", "laplace")
            is_symbol = len(base) == 1 or (base in STATISTICS and base in STATISTICS[base])
            is_bare = not (found[1] or found[3])
            if base not in self._labels or (is_bare and (is_english or is_symbol)):
                return name
            is_first = text[: found.start()].rstrip(" ")[-1:] in ("", ".", "\n")
            return without_unit(self[name])[0] if is_first else self.in_a_sentence(name)

        return re.sub(r"`[^`]*`|(?<![\w.-])(prior:)?([A-Za-z]\w*)(\[[^\]]*\])?(?![\w-]|\.\w)", label, text)
