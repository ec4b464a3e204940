"""What the words of a column's header say that it holds."""

import functools
import re
import unicodedata

LOW = {"low", "lower", "lo", "lwr", "lcl", "lci", "min"}
HIGH = {"high", "upper", "upp", "hi", "upr", "ucl", "uci", "max"}
WORDS = {
    "spread": {"se", "sd", "cv", "stderr", "stdev", "stdevfaci", "logse", "logsd", "error", "sigma", "sem"},
    "limit": {*LOW, *HIGH, "ci", "ic", "var", "variance", "quantile", "percentile"},
    "index": {"cpue", "lpue", "index", "indice", "survey", "obsi", "abundance", "abundancia", "abondance", "pue"},
    "effort": {"effort", "esfuerzo", "esforco", "obse"},
    "catch": {
        *(
            "catch",
            "catches",
            "landing",
            "landings",
            "yield",
            "ct",
            "obsc",
            "captura",
            "capturas",
            "capture",
            "captures",
        ),
        *("desembarque", "desembarques", "desembarco", "debarquement", "debarquements", "prises"),
    },
    "time": {"year", "years", "yr", "time", "ano", "anos", "anio", "annee", "annees", "timec"},
}
PARTS = {"quarter", "qtr", "q", "trimestre", "season", "month", "mes", "mois"}
DATES = {"date", "fecha"}
_SPICT_TIMES = {"timei": "obsi", "timee": "obse", "stdevfaci": "obsi"}
UNITS = {
    "day": {"day", "days", "dia", "jour"},
    "week": {"week", "weeks", "semana", "semaine"},
    "month": {"month", "months", "mes", "mois"},
}
CLOCKS = {*DATES, "data", "period", "pass"}.union(*UNITS.values())
# With one of these words a header may be a ratio, a log, a count, a sum or a time, and not the series that it names.
_DOUBTS = {"log", "ln", "per", "rate", "anomaly", "timing", "month", "std", "n", "cum", "cumulative", "acumulada"}
_MODELLED = {"predicted", "pred", "fitted", "fit", "expected", "residual", "residuals", "resid"}
_SAMPLING = {"hauls", "tows", "stations", "sets", "trips", "samples", "vessels", "lances", "depth", "temperature"}
_NOT_TAKEN = {"limit", "advice", "advised", "tac", "quota", "allowable", "recommended"}
_PER_YEAR = re.compile(r"(/ ?|[ _.]per[ _.])(year|yr|año|ano|an)\b", re.IGNORECASE)
_FILLERS = {"95", "limit", "bound"}
# Errors and limits that are spelled out, or written as R does. The last is any other quantile but the median.
_SPELLINGS = {
    r"(?<![a-z])(st(andar)?d\.?[ _]?err(or)?|s\.e\b\.?)": " se ",
    r"error? (est[aá]ndar|t[ií]pico|padr[aã]o)|erreur[ -]type": " se ",
    r"(?<![a-z])(st(andar)?d\.?[ _]?dev(iation)?|s\.d\b\.?)": " sd ",
    r"desv\w+ (est[aá]ndar|t[ií]pica|padr[aã]o)|[eé]cart[ -]type": " sd ",
    r"(?<![a-z])(rse(?![a-z])|c\.v\b\.?|coef\w*\.? (of|de) varia\w+)": " cv ",
    r"(l[ií]m(ite)?|borne|\bic)[ _.]*inf[^\W_]*": " lower ",
    r"(l[ií]m(ite)?|borne|\bic)[ _.]*sup[^\W_]*": " upper ",
    r"(?<![\d.])(?:[pqx]?2[.,]5 ?%?|[pq]?0\.025|[pq]025)(?![\d.]*\d| ?[a-z])": " lower ",
    r"(?<![\d.])(?:[pqx]?97[.,]5 ?%?|[pq]?0\.975|[pq]975)(?![\d.]*\d| ?[a-z])": " upper ",
    r"(?<![\d.])(?!50)\d\d? ?%(?=[)\]]?$)": " quantile ",
}


def _split(text: str) -> list[str]:
    return re.findall(r"[a-z]+|[0-9]+", unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower())


def _unless_unit(bracket: re.Match[str]) -> str:
    """Brackets hold a unit or a remark, unless they name an error or a limit. "min" may be minutes."""
    inside = set(_split(bracket[0])) - _FILLERS - {"log"}
    return bracket[0] if inside <= WORDS["spread"] | WORDS["limit"] - {"min"} and inside else " "


def words(header: str) -> list[str]:
    """A header's words, in lower case and without accents or a bracketed unit."""
    return list(_words(header[:200]))


@functools.lru_cache(maxsize=4096)
def _words(header: str) -> tuple[str, ...]:
    header = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", header)
    header = _PER_YEAR.sub("", header)
    for pattern, word in _SPELLINGS.items():
        header = re.sub(pattern, word, header, flags=re.IGNORECASE)
    return tuple(_split(re.sub(r"[(\[].*?[)\]]", _unless_unit, header)))


def file_words(name: str) -> set[str]:
    """The words of a file's name, which may run together as in "cpueSWO.csv"."""
    return set(words(re.sub("(?<=[a-z])(?=[A-Z])", " ", name)))


def _is_catch_rate(words: list[str]) -> bool:
    per_effort = words[:2] == ["catch", "per"] and bool({"effort", "unit"} & set(words))
    return per_effort or words in (["catch", "rate"], ["survey", "catch", "rate"])


def role_of(header: str) -> str | None:
    found = {"cpue" if re.fullmatch("[cl]pue[a-z]", word) else word for word in words(header)}
    if found & {"timei", "timee"}:
        return "own time"
    roles = [role for role, known in WORDS.items() if found & known]
    if roles[:1] in (["spread"], ["limit"]):
        return roles[0]
    if _is_catch_rate(words(header)):
        return "index"
    if roles == ["index", "effort"] and found & WORDS["index"] == {"index"}:
        return "effort"
    if roles in (["index", "time"], ["effort", "time"]) or (roles in (["index"], ["effort"]) and found & DATES):
        return "own time"
    ratio = roles == ["catch"] and "/" in re.sub(r"[(\[].*?[)\]]", "", _PER_YEAR.sub("", header))
    doubts = _DOUBTS | _MODELLED | (_SAMPLING if roles == ["index"] else _NOT_TAKEN)
    doubts -= {"per"} if found & {"cpue", "lpue"} else set()
    doubted = ratio or found & doubts or words(header)[:1] == ["by"] or re.search(r"[(\[] *(log|ln)", header.lower())
    return roles[0] if len(roles) == 1 and not doubted else None


def is_time(header: str) -> bool:
    return bool(set(words(header)) & {*WORDS["time"], "timei", "timee", *DATES})


def is_weight(column: str) -> bool:
    return bool({"mean", "avg", "average"} & set(words(column)) and {"weight", "mass", "wt"} & set(words(column)))


def limit_of(limit: str) -> list[str]:
    """The words for what a column is a limit of."""
    return [word for word in words(limit) if word not in WORDS["limit"] | _FILLERS]


def subject_of(spread: str) -> list[str]:
    """The words for what a column gives the errors or the times of."""
    spelled = (_SPICT_TIMES.get(word, word) for word in words(spread))
    return [word for word in spelled if word not in WORDS["spread"] | WORDS["time"] | DATES | {"log"}]
