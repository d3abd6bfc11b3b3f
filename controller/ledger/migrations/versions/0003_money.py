"""Keep each period's currency and monthly fees, and the answers that become standing orders."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("reservations", sa.Column("currency", sa.String(3)))
    op.add_column("reservations", sa.Column("list_prices", sa.LargeBinary))
    op.add_column("reservations", sa.Column("monthly_fees", sa.LargeBinary))
    op.add_column("reservations", sa.Column("last_answers", sa.LargeBinary))
