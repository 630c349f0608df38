"""What a column's name says about its numbers, in the languages of the larger insurance markets.

No list is complete, so `line_columns` also looks at the values. Words are listed without accents.
"""

import re
import unicodedata

from jaxrisk.files.spelling import folded

TOTAL = re.compile(
    r"(?:grand_|sub_?)?(?:totals?|totalt?e?|totaal|sum|summe|gesamt|i_alt|razem|celkem|итого"
    r"|合計|合计)(?:_.*|:)?|.*_total"
)
DATE = re.compile(
    r"(?!.*_to_date$)(?:(?:.*_)?(?:date|datum|dato|fecha|timestamp)(?:_.*)?|.*(?:date|datum)"
    r"|as_(?:of|at))"
)
_IDENTIFIER = re.compile(
    r"(?:.*_)?(?:id|no|nr|number|ref|reference|code|zip|postcode)\.?|#|index|row|unnamed:_\d+"
    r"|(?:claim|policy|event)id|policy|scenario|(?:.*_)?(?:year|quarter|month|week|day)"
)


def _vocabulary(whole: str, endings: str = "", anywhere: str = "") -> re.Pattern[str]:
    """Whole words, the endings of compounds, and parts of names in scripts without spaces."""
    choices = [rf"\b(?:{'|'.join(whole.split())})\b", *(rf"{end}\b" for end in endings.split())]
    return re.compile("|".join([*choices, *anywhere.split()]))


# These make a label or a count of whatever else the name holds, as in "loss code".
MARKER = _vocabulary(
    "ids? identifi\\w+ key no nos nr nro num nb nbr nbre number numero numer nummer cislo szam "
    "ref reference codes? cod codigo codice kod kode koodi type typ tipo flag status category "
    "count counts cnt qty quantity frequency freq nombre cantidad quantidade liczba pocet antal "
    "antall aantal zip postcode postal plz cep n?claimnb nclaims numclaims deaths fatalities "
    "injuries номер код количество αριθμοσ κωδικοσ رقم عدد מספר",
    "nummer nr anzahl aantal kennung kennzeichen schlussel code leitzahl numero szam numarasi "
    "kodu sayisi",
    "番号 コード 件数 编号 編號 代码 代碼 单号 次数 数量 번호 코드 건수 #",
)
# These name a label or a measurement, unless the name also speaks of money, as in "policy loss".
SUBJECT = _vocabulary(
    "policy pol police poliza polizza polis polisa apolice contract contrat contrato vertrag "
    "customer client kunde account dossier expediente year yr jahr annee ano anno jaar rok month "
    "monat mois mes quarter week day age alter edad region zone district county class group "
    "territory state полис договор год",
    "jahr jaar monat",
    "年度 年齢 年龄 연도",
)
MONEY = _vocabulary(
    "amounts? amt loss losses costs? paid payments? incurred severity indemnity expenses? alae "
    "fire motor contents liability marine "
    "reserves? damages? payout gross net total montant cout charge importe monto coste costo "
    "importo valor custo kwota castka tutar usd eur gbp chf сумма убыток ущерб выплата",
    "betrag aufwand kosten zahlung hohe bedrag belopp beløb beløp schadelast",
    "金額 金额 損害額 损失 赔款 금액 [$€£¥]",
)
# Numbers that describe the policy or the risk, whether or not they are whole.
TERM = re.compile(
    r"(?:.*_)?(?:deduct(?:ible)?|retention|attachment|premium|exposure|insured|tiv|franchise"
    r"|franquicia|franchigia|selbstbehalt|selbstbeteiligung|pr[äa]e?mie|premie|prime|prima|premio"
    r"|versicherungssumme|age|latitude|longitude|lat|lon|ratio|probability)"
)
# Numbers that describe an event, and are no losses.
MEASUREMENT = re.compile(
    r"(?:.*_)?(?:mag|magnitude|depth|latitude|longitude|lat|lon|wind_?speed|pressure|intensity|pga"
    r"|duration|occupants|residents|fatalities|deaths|injured)"
)


def spaced(name: str) -> str:
    """A name such as GrossSDLoss or gross_sd_loss as "gross sd loss"."""
    cut = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name[:200])
    return " ".join(cut.replace("_", " ").replace("-", " ").casefold().split())


def words(name: str) -> str:
    """A name such as ClaimID or "Claim id" as claim_id."""
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def says(vocabulary: re.Pattern[str], name: str) -> bool:
    cut = re.sub(r"^ID(?=[a-z])|(?<=[A-Z])(?=[A-Z][a-z])|(?<=[^\W\d])(?=\d)", r"\g<0> ", name)
    parts = unicodedata.normalize("NFKD", words(cut[:200]).replace("_", " "))
    plain = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", parts))
    return vocabulary.search(plain.replace("n°", "no ").replace("\u0131", "i")) is not None


def is_identifier(name: str) -> bool:
    """Whether the name alone rules out amounts."""
    return not name or any(pattern.fullmatch(words(name)) for pattern in (_IDENTIFIER, DATE))
