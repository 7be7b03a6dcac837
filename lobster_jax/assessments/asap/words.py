"""Plain words for ASAP's names."""

from .data import Data

WORDS = {
    "sel_params": "Fleet selectivity",
    "index_sel_params": "Index selectivity",
    "log_Fmult_year1": "Log F in the first year",
    "log_Fmult_devs": "Step in log F",
    "log_recruit_devs": "Recruitment deviation",
    "log_N_year1_devs": "Deviation in the first year's numbers",
    "log_q_year1": "Log catchability",
    "log_q_devs": "Step in log catchability",
    "log_SR_scaler": "Log of the unfished stock's scale",
    "SR_steepness": "Steepness",
    "index_extra_sd": "Extra SD of the index",
    "theta": "Dirichlet-multinomial theta",
    "composition_sd": "SD of the composition",
    "depletion": "Last SSB / unfished",
    "S0": "Unfished SSB ({unit})",
    "R0": "Unfished recruits ({numbers})",
    "Bmsy": "SSB at MSY ({unit})",
    "TSB": "Total biomass ({unit})",
    "catch": "Fitted landings ({unit})",
    "selectivity": "Penalties on selectivity",
    "first_F": "Penalty on the first F",
    "first_q": "Penalty on the first catchability",
    "stock_recruit": "Penalties on the stock-recruit curve",
    "F_steps": "Penalty on the steps in F",
    "q_steps": "Penalty on the steps in catchability",
    "first_numbers": "Penalty on the first year's numbers",
    "constants": "Constants of the likelihoods",
    "large_F": "Penalty for a large F",
    "meanF": "Mean Fbar",
    "pct_overfished": "Years below half the reference SSB (%)",
}


def words_for(data: Data, spr: str) -> dict[str, str]:
    """`spr` is the share of unfished SSB per recruit, as text."""
    words = WORDS | {
        "Bcurrent": f"SSB in {data.years[-1]} ({{unit}})",
        "Fcurrent": f"Fbar in {data.years[-1]}",
        "Fbar": "Fbar (ages {} to {})".format(*data.fbar_ages),
        "F_spr": f"F{spr}",
        "B_spr": f"SSB at F{spr} ({{unit}})",
        "yield_spr": f"Yield at F{spr} ({{unit}})",
    }
    for fleet in data.fleets:
        for part, word in (("catch", "Landings"), ("discards", "Discards")):
            words[f"{fleet.name}_{part}"] = f"{word} of {fleet.name}"
            words[f"{fleet.name}_{part}_ages"] = f"Ages in the {word.lower()} of {fleet.name}"
    return words | {f"{survey.name}_ages": f"Ages in {survey.name}" for survey in data.surveys}
