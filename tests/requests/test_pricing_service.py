"""The example service, under uvicorn on loopback, against a plain Python calculation."""

import http.client
import json
import os
import random
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TABLE = (ROOT / "examples/pricing/discounts.csv").read_text()
TIERS = {"ann": "gold", "bob": "basic", "cy": "new"}
PRICES = {"bolt": Decimal("0.40"), "wheel": 65, "frame": 240}


@pytest.fixture
def table(tmp_path):
    (tmp_path / "discounts.csv").write_text(TABLE)
    return tmp_path / "discounts.csv"


@pytest.fixture
def post(table):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port, number = listener.getsockname()[1], listener.fileno()
        options = ["--fd", str(number), "--log-level", "warning", "--app-dir", "examples/pricing"]
        command = [sys.executable, "-m", "uvicorn", *options, "service:app"]
        environment = os.environ | {"DISCOUNTS": str(table)}
        server = subprocess.Popen(command, cwd=ROOT, env=environment, pass_fds=[number])

    def post(path, body=None):
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120)) as connection:
            connection.request("POST", path, json.dumps(body), {"content-type": "application/json"})
            response = connection.getresponse()
            return response.status, json.load(response)

    yield post
    server.kill()
    server.wait()


def by_hand(order, version):
    """Each version of the table adds its number to every percentage."""
    tier, lines = TIERS[order["customer"]], order["lines"]
    subtotal = Decimal(sum(PRICES[line["item"]] * line["quantity"] for line in lines))
    if tier == "gold":
        percent = 15 if subtotal >= 500 else 10
    elif tier != "new" and sum(line["quantity"] for line in lines) >= 20:
        percent = Decimal("7.5")
    else:
        percent = 2 if 100 <= subtotal < 500 else 0
    return {"total": subtotal * (100 - percent - version) / 100, "percent": percent + version}


def table_of(version):
    head, rows = TABLE.splitlines()[:3], [row.rsplit(",", 2) for row in TABLE.splitlines()[3:]]
    return "\n".join(
        head + [f"{tests},{Decimal(percent) + version}," for tests, percent, _ in rows]
    )


def test_concurrent_requests_during_reloads(post, table):
    versions = {"loaded": 0, "loading": 0}

    def ask(seed):
        chance = random.Random(seed)
        items = chance.choices(list(PRICES), k=chance.randrange(4))
        lines = [{"item": item, "quantity": chance.choice([1, 1, 2, 15])} for item in items]
        order, oldest = {"customer": chance.choice(list(TIERS)), "lines": lines}, versions["loaded"]
        status, answer = post("/price", order)
        expected = [by_hand(order, version) for version in range(oldest, versions["loading"] + 1)]
        assert status == 200 and {name: Decimal(text) for name, text in answer.items()} in expected

    ask(0)  # The service has started, and has read the first table.
    with ThreadPoolExecutor(8) as pool:
        for version in range(1, 16):
            asked = [pool.submit(ask, 100 * version + number) for number in range(24)]
            table.write_text(table_of(version).replace(">= 20", ">= twenty"))
            status, answer = post("/reload")
            assert status == 422 and "row 6, column units" in answer["detail"]
            table.write_text(table_of(version))
            versions["loading"] = version
            assert post("/reload")[0] == 200
            versions["loaded"] = version
            for future in asked:
                future.result()

    order = {"customer": "bob", "lines": [{"item": "bolt", "quantity": 30}]}
    status, lines = post("/explain", order)
    assert (
        status == 200 and "discounts.csv, row 6" in lines[1] and "units=30 fits >= 20" in str(lines)
    )
    status, answer = post("/price", order | {"customer": "nobody"})
    assert status == 422 and "Customer" in answer["detail"]
