"""Write each tenant's statement: a page that needs nothing else, and a CSV of the periods behind its figures.

The ledger is read once, for the bill and the statements together, so they agree even while a controller writes to it.
`controller.billing.itemised` then hands over one tenant's periods at a time. The page is `templates/statement.html`,
filled with `tables` and a `plot`. The CSV has a row for each period, from which every figure on the page follows.
"""

import hashlib
import re
import shlex
import tempfile
import unicodedata
from datetime import datetime
from importlib import resources
from pathlib import Path

import jinja2
import msgspec
import numpy as np

from bandmarket.reporting.statements import tables
from bandmarket.reporting.statements.plot import plot
from bandmarket.reporting.statements.tables import LocalTime
from bandmarket_protocol.money import Month
from bandmarket_runtime.errors import UserError
from bandmarket_shaper.samples import Known
from controller.billing import bills
from controller.billing.itemised import Itemised, TenantItems
from controller.ledger.store import Ledger
from controller.model.period import iso, to_ms
from controller.model.settings import PoolSettings

_LONGEST_NAME = 60
_KNOWN = np.array([known.name.lower() for known in Known], dtype=object)


def bill_with_statements(
    ledger: Ledger, settings: PoolSettings, now: datetime, month: Month, folder: Path, only: str | None = None
) -> bills.Bill:
    """The month's bill. The statements are those of all its tenants, or `only` that of one."""
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder}: is a file, and statements need a folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as scratch:  # not in /tmp, which may be memory
            itemised = Itemised(scratch, only)
            bill = bills.bill(ledger, settings, now, month, itemised.add)
            pages = _Pages(bill, month)
            for tenant in itemised.by_tenant():
                (folder / file_name(tenant.id, month, "html")).write_text(pages.render(tenant), "utf-8")
                (folder / file_name(tenant.id, month, "csv")).write_bytes(_period_list(tenant, pages.time))
    except OSError as error:
        raise UserError(f"{folder}: cannot write the statements: {error.strerror}") from None
    return bill


def file_name(tenant: str, month: Month, extension: str) -> str:
    """Safe and distinct on any file system, even one that ignores case, and the same whoever else is in the pool.

    An id that had to be changed gets a digest after `_`, a character that no unchanged id has.
    """
    unaccented = unicodedata.normalize("NFKD", tenant).encode("ascii", "ignore").decode()
    name = "-".join(re.findall("[a-z0-9]+", unaccented.lower()))[:_LONGEST_NAME]
    if name != tenant:
        name += "_" + hashlib.sha256(tenant.encode()).hexdigest()[:16]
    return f"{month}-{name}.{extension}"


class _Pages:
    """The template gets one tenant's figures and never the bill, so it cannot show another's."""

    def __init__(self, bill: bills.Bill, month: Month) -> None:
        self.time = LocalTime(month)
        self._bill, self._month = bill, month
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader("bandmarket"),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._template = templates.get_template("statement.html")
        static = resources.files("controller.monitoring") / "static"
        self._style = "".join((static / name).read_text("utf-8") for name in ("page.css", "charts.css"))

    def render(self, tenant: TenantItems) -> str:
        bill, month, time = self._bill, self._month, self.time
        amounts = bill.tenants[tenant.id].amounts
        history = ["--tenant", tenant.id, "--from", iso(month.start), "--to", iso(month.end)]
        return self._template.render(
            status_page_style=self._style,
            tenant=tenant.id,
            pool=bill.pool,
            month=f"{month.start.astimezone(month.zone):%B %Y}",
            zone=month.zone.key,
            month_over=bill.month_over,
            written=time.moment(to_ms(bill.now) // 60_000 * 60_000, year=True),
            covered=time.stretch(tenant.starts[0], tenant.ends[-1]),
            periods=len(tenant.starts),
            currency=bill.currency,
            amounts=amounts,
            plot=plot(tenant, time),
            days=tables.days(tenant, amounts, bill.currency, time),
            prices=tables.list_prices(tenant, time),
            route=tables.route(tenant, time),
            scarce_links=tables.scarce_links(tenant, time),
            scarcity=tables.scarcity(tenant, amounts, bill.currency, time),
            short=tables.short_periods(tenant, time),
            credit_rule=bills.CREDIT_RULE,
            period_list=file_name(tenant.id, month, "csv"),
            history=shlex.join(["bandmarket", "history", *history]),
        )


def _period_list(tenant: TenantItems, time: LocalTime) -> bytes:
    """The CSV. Amounts keep every digit, so that their sums round as the bill's do."""
    starts, items = tenant.starts, tenant.items
    instants = starts.astype("datetime64[ms]")
    columns = {
        "period_start": np.datetime_as_string(instants, "ms" if (starts % 1000).any() else "s", "UTC"),
        "day": np.array([day.isoformat() for day in time.dates], dtype=object)[time.days(starts)],
        "list_price_per_mbps_month": tenant.list_price.round(9),
        "scarcity_price_per_mbps_month": tenant.scarcity_price.round(9),
        "portion": items["portion"].round(6),
        "rate_mbps": items["rate"].round(4),
        "demand_known": _KNOWN[items["known"]],
        "demand_mbps": items["demand"].round(4),
        "promised_mbps": (items["portion"] * items["demand"]).round(4),
        "delivered_mbps": items["delivered"].round(4),
        "short": items["short"],
        **{name: items[name] for name in ("charge", "scarcity_rent", "credit", "cost_alone")},
    }
    # The csv module is several times slower at writing floats, and a large pool has tens of millions. No cell holds
    # a user's text, so JSON rows become CSV rows by dropping their brackets and quotes.
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    encoded = msgspec.json.Encoder().encode_lines([tuple(columns), *rows])
    return encoded.translate(None, b'[]"').replace(b"null", b"")
