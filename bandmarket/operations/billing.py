"""`bandmarket bill`: add a bill up from the ledger, and write its statements. `bills` gives it its form."""

from datetime import datetime
from pathlib import Path

from bandmarket.reporting.statements.files import bill_with_statements
from bandmarket_protocol.money import Month
from controller.billing import bills
from controller.billing.history import check_known
from controller.config import Config
from controller.ledger.store import existing_ledger
from controller.model.period import utc_now


def make_bill(
    config: Config, span: Month | tuple[datetime | None, datetime | None], tenant: str | None, statements: Path | None
) -> bills.Bill:
    """Of one `tenant`, or of all. Only a month has `statements`, which are written to that folder."""
    with existing_ledger(config.ledger, config) as ledger:
        if tenant is not None:
            check_known(tenant, config.pool.name, {each.id for each in config.tenants}, ledger)
        if statements and isinstance(span, Month):
            bill = bill_with_statements(ledger, config, utc_now(), span, statements, tenant)
        else:
            bill = bills.bill(ledger, config, utc_now(), span)
    return bill if tenant is None else bill.only(tenant)
