"""Keep the tenants' limits and prefixes as they were when each period was committed."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    op.create_table(
        "plans",
        sa.Column("pool", sa.String(64), primary_key=True),
        sa.Column("digest", sa.String(32), primary_key=True),
        sa.Column("tenants", sa.Text, nullable=False),
    )
    op.add_column("reservations", sa.Column("plans", sa.String(32)))
