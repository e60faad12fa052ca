"""The `gridlace` command."""
