"""The built-in ERP: one function a transaction, with the rules that it enforces."""

from collections import defaultdict
from collections.abc import Callable
from datetime import UTC, datetime
from decimal import ROUND_HALF_UP, Decimal

from app.erp.books import Books, Transaction
from app.erp.objects import ErpObject
from app.erp.transactions import Commission, MasterData, Omission, Values, required
from app.erp.transformation import Execution

_ALWAYS = datetime(1970, 1, 1, tzinfo=UTC)  # how OCEL dates a value that an object has always had
_TERMS = ("customer", "products", "quantities", "document_type", "sales_organisation")


class BuiltInErp:
    def __init__(self, books: Books) -> None:
        self.books = books

    def provide(self, master_data: MasterData) -> None:
        """Adds customers and products. A product that exists takes the new price and limit."""
        entries = [ErpObject(id=f"customer:{name}", type="customer") for name in master_data.customers]
        entries += [
            ErpObject(id=f"product:{name}", type="product").changed(_ALWAYS, **product.model_dump())
            for name, product in master_data.products.items()
        ]
        self.books.objects |= {entry.id: entry for entry in entries}

    def execute(self, execution: Execution, key: str, resumed: bool) -> str | None:
        created = _RULES[execution.transaction](
            Transaction(self.books, execution), Values.of(execution.parameters)
        )
        return created.id if created else None


def create_inquiry(books: Transaction, values: Values) -> ErpObject:
    inquiry = _sales_document(books, "inquiry", values, None)
    books.commit()
    return inquiry


def create_quotation(books: Transaction, values: Values) -> ErpObject:
    inquiry = None
    if values.inquiry:
        inquiry = books.write(books.document("inquiry", values.inquiry, "open"), state="answered")
    quotation = _sales_document(books, "quotation", _inherited(values, inquiry), inquiry)
    books.commit()
    return quotation


def reject_quotation(books: Transaction, values: Values) -> None:
    books.write(books.document("quotation", values.quotation, "open"), state="rejected")
    books.commit(reason=values.reason)


def place_order(books: Transaction, values: Values) -> ErpObject:
    quotation = None
    if values.quotation:
        quotation = books.write(books.document("quotation", values.quotation, "open"), state="accepted")
    values = _inherited(values, quotation)
    order = _sales_document(books, "order", values, quotation)
    quantities: defaultdict[str, Decimal] = defaultdict(Decimal)
    for product, quantity in values.lines():
        quantities[product] += quantity
    items = [_item(books, product, quantity) for product, quantity in quantities.items()]
    books.write(order.linked(*items), amount=_worth(items), due_at=values.due_at)
    books.commit()
    return order


def change_price(books: Transaction, values: Values) -> None:
    order = books.document("order", values.order, "open", "in delivery", "shipped")
    product, price = required(values.product, "product"), required(values.price, "price")
    item = next((item for item in books.related(order, "item") if item.get("product") == product), None)
    if item is None:
        raise Omission(f"{order.id} has no item of product {product!r}")
    books.write(item, price=price)
    books.write(order, amount=_worth(books.related(order, "item")))
    books.commit(product=product, old_price=item.get("price"), price=price)


def cancel_order(books: Transaction, values: Values) -> None:
    order = books.document("order", values.order, "open", "in delivery")
    for document in (order, *books.related(order, "delivery")):
        books.write(document, state="cancelled")
    books.commit(reason=required(values.reason, "reason"))


def create_delivery(books: Transaction, values: Values) -> ErpObject:
    order = books.document("order", values.order, "open")
    delivery = books.create("delivery", order, *books.related(order, "item"))
    books.write(order.linked(delivery), state="in delivery")
    books.commit()
    return delivery


def pack_items(books: Transaction, values: Values) -> None:
    books.write(books.document("delivery", values.delivery, "open"), state="packed")
    books.commit()


def ship_goods(books: Transaction, values: Values) -> None:
    delivery = books.document("delivery", values.delivery, "packed")
    for document in (delivery, *books.related(delivery, "order")):
        books.write(document, state="shipped")
    books.commit()


def create_invoice(books: Transaction, values: Values) -> ErpObject:
    delivery = books.document("delivery", values.delivery, "shipped")
    [order] = books.related(delivery, "order")
    for document in (delivery, order):
        books.write(document, state="invoiced")
    amount = order.get("amount")
    invoice = books.create("invoice", delivery, order, amount=amount, open_amount=amount)
    books.commit(amount=amount)
    return invoice


def clear_invoice(books: Transaction, values: Values) -> ErpObject:
    """Without an amount, all that is open is paid."""
    invoice = books.document("invoice", values.invoice, "open")
    owed = _number(invoice, "open_amount")
    amount = values.amount or owed
    if amount > owed:
        raise Commission(f"{amount} is more than the {owed} that is open on {invoice.id}")
    invoice = books.write(invoice, open_amount=owed - amount)
    if amount == owed:
        for document in (invoice, *books.related(invoice, "order")):
            books.write(document, state="paid")
    payment = books.create("payment", invoice, amount=amount)
    books.commit(amount=amount)
    return payment


def _inherited(values: Values, source: ErpObject | None) -> Values:
    """What a document does not say itself, it takes from the one that it follows."""
    if source is None:
        return values
    if values.customer not in (None, source.get("customer")):
        raise Commission(f"{source.id} is for customer {source.get('customer')!r}, not {values.customer!r}")
    terms = Values.of({name: value for name in _TERMS if (value := source.get(name))})
    return values.model_copy(update={name: getattr(values, name) or getattr(terms, name) for name in _TERMS})


def _sales_document(books: Transaction, kind: str, values: Values, source: ErpObject | None) -> ErpObject:
    customer = books.master("customer", required(values.customer, "customer"))
    products = [books.master("product", product) for product, _ in values.lines()]
    lists = {"products": ",".join(values.products), "quantities": ",".join(map(str, values.quantities))}
    terms = {name: getattr(values, name) for name in _TERMS} | lists
    return books.create(kind, customer, *products, *filter(None, [source]), **terms)


def _item(books: Transaction, name: str, quantity: Decimal) -> ErpObject:
    product = books.master("product", name)
    if (limit := product.get("max_quantity")) and quantity > Decimal(limit):
        raise Commission(f"an order may hold at most {limit} of {name!r}, not {quantity}")
    return books.create("item", product, product=name, quantity=quantity, price=product.get("price"))


def _worth(items: list[ErpObject]) -> Decimal:
    total = sum((_number(item, "quantity") * _number(item, "price") for item in items), Decimal())
    return total.quantize(Decimal("0.01"), ROUND_HALF_UP)


def _number(thing: ErpObject, name: str) -> Decimal:
    return Decimal(thing.get(name) or 0)


_RULES: dict[str, Callable[[Transaction, Values], ErpObject | None]] = {
    rule.__name__: rule
    for rule in (
        *(create_inquiry, create_quotation, reject_quotation, place_order, change_price, cancel_order),
        *(create_delivery, pack_items, ship_goods, create_invoice, clear_invoice),
    )
}
