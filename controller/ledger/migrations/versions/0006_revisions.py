"""Number the changes to stored demand, so that the forecaster can tell what came after it had learnt a period."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("demand", sa.Column("revision", sa.BigInteger))
    op.add_column("forecasters", sa.Column("revision", sa.BigInteger))
    op.create_index("demand_revision", "demand", ["pool", "revision", "period_length", "period_start"])
