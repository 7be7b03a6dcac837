"""The words in column headings that tell catches, indices and their uncertainty apart."""

import re
import unicodedata


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


INDEX = _words("cpue lpue index indices survey surveys abundance indice idx")
CATCH = _words("catch catches landings landing removals harvest yield captura capturas capture captures fang")
CV = _words("cv cvs rse pse")
STANDARD_ERROR = _words("se ses sd sds sem sigma stderr stdev stddev sdev sterr err error errors")
LOGARITHM = _words("log ln")
# These never head an index. The next three sets can, as in cpue_day, unless they stand beside one.
UNCERTAINTY = (
    CV
    | STANDARD_ERROR
    | _words(
        "var variance lower upper lcl ucl lci uci lwr upr lb ub ci cl cil ciu conf confidence interval limit "
        "lim bound uncertainty precision deviation variation quantile percentile pctl resid residual iqr moe"
    )
)
SPREAD = _words("lo low hi high up min max minimum maximum inf sup std dev range top bottom ll ul weight wt")
COUNT = _words(
    "n nobs no nr nb num number count counts sample samples size records tows hauls sets trips stations "
    "vessels boats effort hours days hooks"
)
DATE = _words("date day doy yday julian week month mon quarter qtr season time timing year yr start end")
# These add nothing to say which series it is.
ESTIMATE = _words(
    "mean median est estimate estimated value val obs observed biomass fit standardised standardized of the"
)
MASS_UNITS = {
    **dict.fromkeys(("t", "mt", "ton", "tons", "tonne", "tonnes"), "t"),
    **dict.fromkeys(("lb", "lbs", "pounds"), "lb"),
    **dict.fromkeys(("n", "no", "num", "number", "numbers", "individuals"), "numbers"),
    "kg": "kg",
    "kt": "kt",
}
TOTAL = _words("total tot all sum combined overall")
# These tell one fleet or survey from another.
SOURCES = _words(
    "trawl trawler trawlers line longline handline pot pots trap traps net gillnet seine purse dredge dive "
    "acoustic egg larval aerial video commercial recreational artisanal industrial research inshore offshore "
    "north south east west spring summer autumn fall winter old new early late historical fleet area"
)

_COMPOUND_STEMS = sorted(INDEX | CATCH | {"log", "survey"}, key=len, reverse=True)
_RATE = re.compile(r"[^\W_]*\s*/\s*[\d\s]*[^\W_]+|[^\W_]*[\W_]per[\W_][\d\W_]*[^\W_]+", re.IGNORECASE)
# A tail's percentage point, as in q05, p97.5 or 2.5%. Q1 to Q4 are quarters, and q50 is a median.
_TAIL = r"(0[.,]?\d+|2[.,_]?5|5|10|75|80|90|95|97[.,_]?5|99)"
_PERCENTILE = re.compile(rf"(?<![a-z])(q|p|pc|pct|perc)[._ ]?{_TAIL}$|(?<![\d.]){_TAIL} ?%$", re.IGNORECASE)


def words_in(heading: str) -> frozenset[str]:
    """Split a heading into words, in lower case and without accents.

    A unit such as 'kg/day' is left out, and 'cpueSE' is two words.
    """
    unaccented = "".join(c for c in unicodedata.normalize("NFKD", heading) if not unicodedata.combining(c))
    first_word = re.findall(r"^\W*([^\W_]+)", unaccented)
    text = " ".join([*first_word, _RATE.sub(" ", unaccented)])
    text = re.sub(r"([sc])\.([edvi])\b\.?", r" \1\2 ", text.replace("_", " "), flags=re.IGNORECASE)  # s.e.
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    return frozenset(part for word in re.findall(r"[^\W\d_]+|\d+", text) for part in _split_compound(word))


def is_rate(heading: str) -> bool:
    """Whether a heading names a rate, as 'catch per day', 'catch/hour' and 'catch rate' do."""
    return bool(_RATE.search(heading) or re.search(r"rate|ability", heading, re.IGNORECASE))


def is_percentile(heading: str) -> bool:
    """Whether a heading ends with a percentage point in a tail, as 'survey_q05' does."""
    return bool(_PERCENTILE.search(heading))


def _split_compound(word: str) -> list[str]:
    if word in _COMPOUND_STEMS:
        return [word]
    for stem in _COMPOUND_STEMS:
        if word.startswith(stem) and (stem != "log" or word[3:] in UNCERTAINTY | INDEX):
            return [stem, *_split_compound(word.removeprefix(stem))]
        if word.endswith(stem) and word.removesuffix(stem) in UNCERTAINTY:
            return [word.removesuffix(stem), stem]
    return [word]
