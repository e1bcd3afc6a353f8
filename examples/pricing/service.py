"""A web service that prices orders by a decision table, which can be edited while it serves.

    pip install fastapi uvicorn
    uvicorn --app-dir examples/pricing service:app
    curl localhost:8000/price -H 'content-type: application/json' \\
        -d '{"customer": "ann", "lines": [{"item": "bolt", "quantity": 30}]}'

Edit discounts.csv, and POST to /reload. POST an order to /explain to see where its price is from.
"""

import os
from decimal import Decimal
from pathlib import Path

from fastapi import FastAPI, HTTPException
from pydantic import BaseModel, PositiveInt

from rete import Engine, Fact, InputError, RuleSet, V, agg, as_fact, decision_table, each, forall

TABLE = Path(os.environ.get("DISCOUNTS", Path(__file__).with_name("discounts.csv")))


class LineRequest(BaseModel):
    item: str
    quantity: PositiveInt = 1


class OrderRequest(BaseModel):
    customer: str
    lines: list[LineRequest]


class Customer(Fact):
    name: str
    tier: str


class Product(Fact):
    item: str
    price: Decimal


class Line(Fact):
    item: str
    quantity: int


class Order(Fact):
    customer: str
    lines: tuple[Line, ...]


# The engine holds one order at a time, so the facts below need not say whose they are.


class Basket(Fact):
    tier: str
    units: int
    subtotal: Decimal


class Discount(Fact):
    subtotal: Decimal
    percent: Decimal


class Price(Fact):
    total: Decimal
    percent: Decimal


rules = RuleSet()
line, product = each(V.line, V.lines), Product.of(V.line.item, V.price)
rules.derive(
    Basket.of(
        V.tier,
        agg.sum(V.line.quantity, line),
        agg.sum(V.line.quantity * V.price, line, product, start=Decimal(0)),
    ),
    when=[
        Order.of(V.name, V.lines),
        Customer.of(V.name, V.tier),
        forall(line, Product.of(V.line.item)),
    ],
    name="basket",
)
rules.derive(
    Price.of(V.subtotal * (100 - V.percent) / 100, V.percent),
    when=[Discount.of(V.subtotal, V.percent)],
    name="price",
)

engine = Engine(rules)
engine.load(Customer, [("ann", "gold"), ("bob", "basic"), ("cy", "new")])
engine.load(Product, [("bolt", Decimal("0.40")), ("wheel", Decimal(65)), ("frame", Decimal(240))])
app = FastAPI()


@app.post("/reload")
def reload() -> None:
    """Replace the table in one step. If a cell is bad, the old table stays."""
    try:
        engine.add_rules(decision_table(TABLE, when=Basket, then=Discount), name="discounts")
    except InputError as error:
        raise HTTPException(422, str(error)) from None


def the_price() -> Price:
    if prices := engine.facts(Price):
        return prices[0]
    raise HTTPException(422, str(engine.why_not(Price.of())))


@app.post("/price")
def price(order: OrderRequest) -> dict[str, Decimal]:
    with engine.assuming(as_fact(Order, order)):
        found = the_price()
    return {"total": found.total, "percent": found.percent}


@app.post("/explain")
def explain(order: OrderRequest) -> list[str]:
    with engine.assuming(as_fact(Order, order)):
        return str(engine.why(the_price())).splitlines()


reload()
