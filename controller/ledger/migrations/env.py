"""Alembic runs this on the connection that `Database.upgrade` hands it, inside that transaction."""

from alembic import context

given = context.config.attributes
context.configure(connection=given["connection"], version_table=given["version_table"], transactional_ddl=True)
context.run_migrations()
