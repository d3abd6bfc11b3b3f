"""Keep what the shaper measured, and each period's record of delivery. Older rows have neither."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("reservations", sa.Column("undelivered_mbps", sa.Double))
    op.add_column("reservations", sa.Column("short_tenants", sa.Integer))
    op.add_column("reservations", sa.Column("delivery", sa.LargeBinary))
    op.add_column("demand", sa.Column("shaper", sa.LargeBinary))
