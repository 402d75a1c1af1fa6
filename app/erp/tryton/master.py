"""Tryton's customers and products, by their codes."""

from app.core.errors import InvalidInput
from app.erp.transactions import MasterData, Omission, Product
from app.erp.tryton.rpc import Record, Session


class MasterRecords:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._known: dict[tuple[str, str], Record | None] = {}

    def customer(self, code: str) -> Record:
        if party := self._party(code):
            return party
        raise Omission(f"Tryton has no party with the code {code!r}")

    def product(self, code: str) -> Record:
        if product := self._product(code):
            return product
        raise Omission(f"Tryton has no product with the code {code!r}")

    def provide(self, master_data: MasterData) -> None:
        """Creates what is missing, and changes nothing that exists."""
        for code in dict.fromkeys(master_data.customers):
            if not self._party(code):
                self._session.create("party.party", name=code, code=code, addresses=[("create", [{}])])
        for code, product in master_data.products.items():
            if not self._product(code):
                self._create_product(code, product)
        self._known.clear()

    def _party(self, code: str) -> Record | None:
        return self._find("party.party", code, "addresses.invoice", "addresses.delivery")

    def _product(self, code: str) -> Record | None:
        return self._find("product.product", code, "sale_uom", "list_price_used", "account_category")

    def _find(self, model: str, code: str, *fields: str) -> Record | None:
        if (model, code) not in self._known:
            found = self._session.search(model, [("code", "=", code)], *fields, limit=1)
            self._known[model, code] = found[0] if found else None
        return self._known[model, code]

    def _create_product(self, code: str, product: Product) -> None:
        earning = [("accounting", "=", True), ("accounts.account_revenue", "!=", None)]
        categories = self._session.search("product.category", earning, limit=1)
        units = self._session.search("product.uom", [("symbol", "=", "u")], limit=1)
        if not (categories and units):
            raise InvalidInput(
                f"to create product {code!r}, Tryton needs the unit 'u' and an accounting category "
                "with a revenue account; add those, or the product"
            )
        self._session.create(
            "product.template",
            name=code,
            code=code,
            type="goods",
            consumable=True,  # so that it ships without stock
            salable=True,
            default_uom=units[0]["id"],
            sale_uom=units[0]["id"],
            list_price=product.price,
            account_category=categories[0]["id"],
            products=[("create", [{}])],
        )
