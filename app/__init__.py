"""Gridlace. `app.client` is the public Python surface; every other module is private."""
