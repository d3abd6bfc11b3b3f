"""Keep how much of the pool each period's round heard."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.add_column("reservations", sa.Column("online_tenants", sa.Integer))
    op.add_column("reservations", sa.Column("heard_tenants", sa.Integer))
    op.add_column("reservations", sa.Column("heard_share", sa.Double))
