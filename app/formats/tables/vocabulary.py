"""What a header's words say about its column, in English, German, French, Spanish, Italian, Dutch,
Portuguese and SAP's field names. Each pattern is searched in `header_words`."""

import re
from collections.abc import Callable

from app.formats.tables.sheet import header_words


class Words:
    """Alternatives, as regular expressions with spaces between. `_` stands for a space in the header."""

    def __init__(self, alternatives: str) -> None:
        self._pattern = re.compile("|".join(alternatives.split()).replace("_", " "))

    def __call__(self, header: str) -> bool:
        return self._pattern.search(header_words(header)) is not None


is_dated = Words(
    r"date datum time zeit \b(at|on|am|le|dt|ts|dat|data|day|when|tag)\b fecha dat$ dt$ dat_ ed$ eingang"
)
names_a_date = Words(r"date datum timestamp fecha \b(at|on|dt|ts|data)$ dat$")
is_purchase_order = Words(r"\bpo\b purchas bestell ebeln")
is_status = Words(r"status statut estado stato situacao ^state$ _state$ ^stage$")
is_requested = Words(
    r"\bdue duedate requ(ired|ested) \breq\b deadline need(ed)?_by wanted desired wunsch fallig echeance "
    r"souhait demandee solicitad requerid vencim richiest scadenza gewenst gevraagd vdatu \bcrd\b \brdd\b"
)
is_promised = Words(
    r"estimat promis(?!e_kept) commit schedul expect "
    r"\b(eta|etd|est|sched|exp|soll|sla)\b \bplan(?!t) geplant "
    r"target forecast confirmed_(ship|deliv|receipt|dlv) "
    r"(ship|shipping|delivery|receipt)_(date_)?confirmed bestatigte[rs] zugesagt voraussicht ^soll termin$ "
    r"prevu previst estimad prometid programad verwacht gepland toegezegd edatu eindt lfdat ^wadat$ mbdat "
    r"lddat \b(prazo|plazo)\b"
)
_is_limit = Words(
    r"limit earliest latest \b(ship|deliver|cancel)_(by|after|before) valid(?!at|aci|ad[oa]\b|ee?_le) "
    r"expir gultig "
    r"\blost\b"
)
_is_actual = Words(r"\bactual \bist\b tatsachlich \breel \breal\b effecti effettiv werkelijk")
is_about_money = Words(r"pay invoice bill zahlung rechnung factur fattur pago paiement discount")
is_placement = Words(
    r"^(sales_|purchase_|customer_)?(order|so|po)_?(entry_)?(date|time|dt) date_(of_)?order ordered placed "
    r"purchase ^booked order_(received|entered) auftrags(datum|eingang) bestell(datum|t) audat bedat "
    r"(date|fecha|data)_(de_|del_|do_|da_)?(la_)?(commande|pedido|ordine|compra) besteldatum ^(date|datum)$"
)
is_creation = Words(r"creat entered opened submitted erdat angelegt erfass erstell \bcree aangemaakt criad")
is_cancellation = Words(r"cancel storn annul anulad voided rejected abgesagt")
is_bookkeeping = Words(
    r"updated modified last_(change|update|activity|login) changed_(on|at)$ write_date aedat geandert "
    r"export(ed)?_(date|at|on)$ extract snapshot \bsync \bload(ed)?_(date|ts)$ \b(ping|gps|heartbeat|maj) "
    r"refresh last_(seen|contact|edit|position|signal|touch) \bas_of a[ck]?tuali[sz] modifi(cac|cad|cat|e\b) "
    r"mise_a_jour aggiorna gewijzigd bijgewerkt letzte_anderung birth geburt \bsince\b sign_?up"
)
is_aftermath = Words(r"return refund retour review complaint reklam devoluc survey")
is_filled_later = Words(
    r"(?<!marital_)(?<!customer_)(?<!tax_)status \b(statut|estatus|stato|situacao|gbstk|lfstk|stage)\b "
    r"\bactual tatsachlich \b(real|ist|late|overdue|otif|pod|returned|refunded|shipped|invoiced|fulfilled)\b "
    r"delay lateness verspat verzug retard retraso on_?time tracking review \brating \bdelivered\b geliefert "
    r"cancel days_to_(ship|deliver) (cycle|throughput|transit|delivery)_(time|days)$ durchlaufzeit "
    r"outstanding invoice_(no|number|id)"
)
is_code = Words(
    r"((?<!pa)(?<!val)(?<!vo)id|code|key|nr|nummer|prefix)$ "
    r"\b(id|zip|zipcode|postal|postcode|plz|cep|cap|phone|fax|tel|sku|ean|upc|gtin)\b "
    r"\b(ref|reference|codigo|account|plant|werks|lgort|vkorg|vtweg|spart|via)\b "
    r"(?<!\w)(no|num|number|numero)\b(?!_of) postleitzahl pstlz"
)
is_person = Words(
    r"\b(by|von|par|por|door|user|who|clerk|owner|operator|employee|resource|agent)\b technici assignee "
    r"worker usuari utilisateur utente gebruiker benutzer bearbeiter mitarbeiter medewerker operari operador "
    r"operat(eur|ore) emplead funcionari responsa[bv] tecnico werker pracownik uzytkownik"
)
_is_equipment = Words(
    r"ma(ch|sch|cch|qu|szy)in maszyn work_?(cent|station) arbeitsplatz equip(o|e|ment|amento)\b \bteam\b "
    r"assignment_group poste_de centro_de_(trabajo|trabalho) recurso ressource risorsa"
)
is_activity = Words(
    r"a[ck]?tivi(ty|dad|te|tat|ta\b) attivita \b(step|task|operation|event|action|process|phase|stage)\b "
    r"\b(proces+o|opera(cion|cao|zione|cja)|etap[ae]?|fase|tarea|tarefa|tache|paso|evento|acc?(ion|ao))\b "
    r"vorgang arbeitsgang schritt tatigkeit ereignis bewerking handeling \bstap\b czynnosc"
)
is_former = Words(r"\b(old|from|prev|previous|prior|before|was|alter?|ancien|anterior|precedente?|vorige?)\b")
is_start = Words(r"start begin inici inizio debut anfang comienzo rozpocz \b(von|from|desde)\b")
is_end = Words(r"\b(end|ende|fin|fine|fim|final|bis|to|hasta|stop|eind\w*)\b finish complet termino zakoncz")
is_duration = Words(
    r"dura[ctz] dauer duree elapsed spent taken total \b(lead|cycle|wait\w*|handl\w+|length|tiempo)\b"
)
is_kind_of_order = Words(
    r"order booking permit ticket incident request enquiry inquiry \bcase claim shipment consignment "
    r"application complaint invoice \b(job|trip|record|issue|sr|wo|po|so|rma|awb|of|ot|os)\b auftrag bestell "
    r"antrag pedido orden ordem ordine commande dossier demande solicit expediente protocol chamado pratica "
    r"zlecen zamow"
)
is_of_something_else = Words(
    r"\b(store|shop|seller|guest|room)\b "
    r"woche monat sema[in] settiman \b(mes|mois|mese|maand)\b "
    r"customer client kunde klant supplier vendor fournisseur proveedor product produ[ik]t arti[ck] material "
    r"\b(sku|item|line|row|index|event|user|parent|related|zip|postal|plz|cep|tel|year|month|week|day|kw) "
    r"vehicle employee driver phone mobile location address parcel_(no|number|id) amount price total cost "
    r"value"
)
is_unnamed = Words(r"^(column|unnamed)_\d+$")
is_asking = Words(r"^(date_)?requested(_(date|on|at|time|datetime|dt))*$ ^fecha_(de_)?solicit")

_is_paperwork = Words(r"label payment freight transport")
_STAGES: tuple[Callable[[str], bool], ...] = (
    Words(r"quot angebot devis"),
    lambda header: is_placement(header) or is_creation(header),
    Words(r"approv confirm releas freig bestatig aprob valid"),
    Words(r"pick kommission produc fertig start"),
    Words(r"pack"),
    Words(r"ship dispatch despatch carrier fulfil versand warenausgang wadat expedi envio spedi verzend"),
    Words(r"deliver receipt arriv liefer zugestellt livr entreg consegn lever"),
    Words(r"invoic bill rechnung faktur factur fattur fkdat"),
    Words(r"paid pay clos complet finish \bend zahl resol[vu] cierre cerrad clotur"),
)
SHIPPING_STAGE, DELIVERY_STAGE = 5, 6

STATUS_VALUES = (
    r"(?i)^(open|closed|complete|completed|done|shipped|delivered|invoiced|billed|fulfilled|unfulfilled"
    r"|pending|processing|in progress|in transit|on hold|cancell?ed|late|on time"
    r"|offen|erledigt|geliefert|abgeschlossen|storniert)$"
)
OPEN_VALUES = r"(?i)^(open|back[ _-]?order(ed)?|offen|ouverte?|abiert[oa]|apert[oa])$"
HELD_VALUES = (
    r"(?i)^(order |credit |delivery )?((on[ _-]?)?hold|held|holded|blocked|suspended|paused"
    r"|gesperrt|angehalten|bloqu[ée]e?|bloquead[oa]|retenid[oa]|sospeso|geblokkeerd)$"
)
CANCELLED_VALUES = (
    r"(?i)^(order |shipping )?(cancel(l?ed)?|void(ed)?|storniert|annul\w+|cancelad[oa]|anulad[oa])$"
)


def is_planned(header: str) -> bool:
    """Whether a date says when something should happen, so that it is never an event."""
    return (is_requested(header) or is_promised(header) or _is_limit(header)) and not _is_actual(header)


def is_agent(header: str) -> bool:
    """Whether a header names a person, a team or a machine."""
    return is_person(header) or _is_equipment(header)


def names_an_end(header: str) -> bool:
    """Whether a header names shipping or one of the steps after it."""
    return any(fits(header) for fits in _STAGES[SHIPPING_STAGE:])


def names_a_stage(header: str) -> bool:
    """Whether a header names any of the usual steps."""
    return any(fits(header) for fits in _STAGES)


def names_a_later_step(header: str) -> bool:
    """`Shipment created` is no order's creation."""
    return _is_paperwork(header) or any(fits(header) for fits in _STAGES[3:-1])


def stage_of(header: str) -> int:
    """The usual place of a milestone in an order's life. It decides only where the dates do not."""
    return next((stage for stage, fits in enumerate(_STAGES) if fits(header)), 3)
