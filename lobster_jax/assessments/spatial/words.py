"""Plain words for the spatial model's names."""

from .data import Data
from .operating import SPANS

WORDS = {
    "K": "Unfished spawning biomass, K ({unit})",
    "Bcurrent": "Current spawning biomass ({unit})",
    "depletion": "Current spawning biomass / K",
    "Bexp": "Current exploitable biomass ({unit})",
    "Bexp_depletion": "Current exploitable biomass / unfished",
    "exploitable_biomass": "Exploitable biomass ({unit})",
    "exploitable_by_area": "Exploitable biomass by area ({unit})",
    "recruits": "Recruits of each sex ({numbers})",
    "l50": "Length at 50% selection (mm)",
    "width": "Width of selection (mm)",
    "decline": "Decline of selectivity",
    "steepness": "Rise of selectivity",
    "middle": "Middle of selection (mm)",
    "bell_peak": "Peak of the selectivity bell (mm)",
    "bell_width": "Width of the selectivity bell (mm)",
    "bell_weight": "Weight of the selectivity bell",
    "female_catchability": "Catchability of females over males",
    "ln_share": "Log share of recruits",
    "share": "Share of recruits",
    "g75": "Growth at 75 mm (mm a year)",
    "dg_male": "Extra growth of males (mm a year)",
    "dg_area": "Extra growth by area (mm a year)",
    "Linf_change": "Change in asymptotic length (mm)",
    "saturation": "Effort saturation",
    "split_deviations": "Deviation in the split of recruits",
    "selectivity_deviations": "Deviation in selectivity",
    "split_sigma": "SD of the split of recruits",
    "composition_sigma": "SD of a composition",
    "q": "Catchability",
    "cpue_sigma": "SD of log CPUE",
    "packs": "Pack categories",
    "split": "Deviations in the split of recruits",
    "selectivity": "Selectivity",
    "growth": "Priors on growth",
    "F_cap": "Penalty for the cap on F",
    "variation": "Average change in catch (%)",
}
FURTHEST = 100  # Years after the data for which an indicator has words.


def words_for(data: Data) -> dict[str, str]:
    words = dict(WORDS)
    for area in data.areas:
        words |= {f"cpue_{area}": f"CPUE in {area}", f"lengths_{area}": f"Lengths in {area}"}
    for span in SPANS:
        words[f"C_ave_{span}"] = f"Mean catch over {span} years ({{unit}})"
        words[f"V_{span}"] = f"Average change in catch over {span} years (%)"
    for year in range(data.years[0], data.years[-1] + FURTHEST):
        words[f"TAC_{year}"] = f"TAC in {year} ({{unit}})"
        words[f"B{year}_over_K"] = f"Spawning biomass in {year} / K"
        for base in (year - 9, year - SPANS[-1] + 1):
            words[f"B{year}_over_B{base}"] = f"Spawning biomass in {year} / {base}"
    return words
